#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace vqround {

/// Turns a stream of UTF-8, UTF-16 or UTF-32, fed in pieces of any size, into valid UTF-8 with LF line ends.
class TextDecoder {
 public:
  /// Tells the encoding from `start`, the first bytes of the stream, which must still be fed to decode().
  /// `origin` names the stream in messages.
  TextDecoder(std::string_view start, std::string origin);

  /// Appends the characters that `bytes` completes to `text`. Refuses NUL and invalid sequences with their line.
  void decode(std::string_view bytes, std::string& text);
  /// Refuses a stream that ended within a character.
  void finish() const;

 private:
  /// These decode the first character of `bytes` and return its size, or 0 if it is incomplete.
  size_t decode_narrow(std::string_view bytes, std::string& text);
  size_t decode_wide(std::string_view bytes, std::string& text);
  void emit(char32_t character, std::string& text);
  [[noreturn]] void refuse_invalid() const;

  std::string origin_;
  size_t unit_size_ = 1;
  bool big_endian_ = false;
  std::string pending_;
  char32_t previous_ = 0;  ///< 0 before the first character.
  int64_t line_ = 1;
};

}  // namespace vqround
