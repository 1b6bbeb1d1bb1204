#include "tokenizer/byte_spelling.h"

#include <array>
#include <charconv>

#include "base/strings.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// Visible Latin-1 characters stand for themselves, and the other bytes take U+0100 onwards.
constexpr auto character_of_byte = [] {
  std::array<char32_t, 256> characters{};
  char32_t spare = 0x100;
  for (char32_t byte = 0; byte < characters.size(); ++byte) {
    const bool visible = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte != 0xad);
    characters[byte] = visible ? byte : spare++;
  }
  return characters;
}();

constexpr auto byte_of_character = [] {
  std::array<int, character_of_byte[0xad] + 1> bytes{};
  bytes.fill(-1);
  for (int byte = 0; byte < 256; ++byte) bytes[character_of_byte[byte]] = byte;
  return bytes;
}();

}  // namespace

std::string to_byte_alphabet(std::string_view bytes) {
  std::string text;
  for (const char byte : bytes) append_character(text, character_of_byte[static_cast<unsigned char>(byte)]);
  return text;
}

std::optional<std::string> from_byte_alphabet(std::string_view text) {
  std::string bytes;
  while (!text.empty()) {
    const auto [code, size] = first_character(text);
    if (code >= byte_of_character.size() || byte_of_character[code] < 0) return std::nullopt;
    bytes += static_cast<char>(byte_of_character[code]);
    text.remove_prefix(size);
  }
  return bytes;
}

std::string byte_token(unsigned char byte) { return strfmt("<0x{:02X}>", byte); }

std::optional<char> byte_of_token(std::string_view token) {
  if (token.size() != 6 || !token.starts_with("<0x") || !token.ends_with('>')) return std::nullopt;
  unsigned char byte = 0;
  if (std::from_chars(&token[3], &token[5], byte, 16).ptr != &token[5]) return std::nullopt;
  return static_cast<char>(byte);
}

}  // namespace vqround
