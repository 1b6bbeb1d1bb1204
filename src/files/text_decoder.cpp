#include "files/text_decoder.h"

#include <algorithm>
#include <array>
#include <bit>

#include "base/errors.h"

namespace vqround {
namespace {

using namespace std::string_view_literals;

constexpr char32_t byte_order_mark = 0xfeff;

/// Whether `start` is UTF-16 of mostly Latin text: zeros fill the bytes at `parity` and hardly any others.
bool has_zero_high_bytes(std::string_view start, size_t parity) {
  std::array<size_t, 2> zeros = {};
  for (size_t i = 0; i < start.size(); ++i) zeros[i % 2] += start[i] == '\0' ? 1 : 0;
  return zeros[parity] * 4 > start.size() && zeros[1 - parity] * 10 < zeros[parity];
}

char32_t code_unit(std::string_view bytes, bool big_endian) {
  char32_t unit = 0;
  for (size_t i = 0; i < bytes.size(); ++i) {
    unit = unit << 8 | static_cast<uint8_t>(bytes[big_endian ? i : bytes.size() - 1 - i]);
  }
  return unit;
}

size_t utf8_size(char32_t character) {
  if (character < 0x80) return 1;
  if (character < 0x800) return 2;
  return character < 0x10000 ? 3 : 4;
}

void append_utf8(char32_t character, std::string& text) {
  constexpr std::array<uint8_t, 4> leads = {0x00, 0xc0, 0xe0, 0xf0};
  size_t rest = utf8_size(character) - 1;
  text += static_cast<char>(leads[rest] | character >> (6 * rest));
  while (rest-- > 0) text += static_cast<char>(0x80 | (character >> (6 * rest) & 0x3f));
}

/// How many bytes at the start of `bytes` are printable ASCII, which needs no decoding.
size_t printable_run(std::string_view bytes) {
  const char* end = bytes.data();
  for (const char* last = end + bytes.size(); end != last && static_cast<signed char>(*end) >= ' ';) ++end;
  return end - bytes.data();
}

}  // namespace

TextDecoder::TextDecoder(std::string_view start, std::string origin) : origin_(std::move(origin)) {
  start = start.substr(0, 4096);
  if (start.starts_with("\xff\xfe\0\0"sv) || start.starts_with("\0\0\xfe\xff"sv)) {
    unit_size_ = 4;
    big_endian_ = start[0] == '\0';
  } else if (start.starts_with("\xff\xfe") || start.starts_with("\xfe\xff")) {
    unit_size_ = 2;
    big_endian_ = start[0] == '\xfe';
  } else if (has_zero_high_bytes(start, 0) || has_zero_high_bytes(start, 1)) {
    unit_size_ = 2;
    big_endian_ = has_zero_high_bytes(start, 0);
  }
}

void TextDecoder::decode(std::string_view bytes, std::string& text) {
  pending_ += bytes;
  std::string_view rest = pending_;
  while (!rest.empty()) {
    size_t used = unit_size_ == 1 ? printable_run(rest) : 0;
    if (used > 0) {
      text += rest.substr(0, used);
      previous_ = static_cast<uint8_t>(text.back());
    } else {
      used = unit_size_ == 1 ? decode_narrow(rest, text) : decode_wide(rest, text);
    }
    if (used == 0) break;
    rest.remove_prefix(used);
  }
  pending_.erase(0, pending_.size() - rest.size());
}

void TextDecoder::finish() const {
  if (!pending_.empty()) refuse_invalid();
}

size_t TextDecoder::decode_narrow(std::string_view bytes, std::string& text) {
  const auto lead = static_cast<uint8_t>(bytes[0]);
  const size_t ones = std::countl_one(lead);
  if (ones == 1 || ones > 4) refuse_invalid();
  const size_t size = std::max<size_t>(ones, 1);
  if (bytes.size() < size) return 0;
  char32_t character = lead & (0x7f >> ones);
  for (const char byte : bytes.substr(1, size - 1)) {
    if ((byte & 0xc0) != 0x80) refuse_invalid();
    character = character << 6 | (byte & 0x3f);
  }
  if (utf8_size(character) != size) refuse_invalid();
  emit(character, text);
  return size;
}

size_t TextDecoder::decode_wide(std::string_view bytes, std::string& text) {
  if (bytes.size() < unit_size_) return 0;
  const char32_t first = code_unit(bytes.substr(0, unit_size_), big_endian_);
  if (unit_size_ == 4 || (first & 0xfc00) != 0xd800) {
    emit(first, text);
    return unit_size_;
  }
  if (bytes.size() < 4) return 0;
  const char32_t second = code_unit(bytes.substr(2, 2), big_endian_);
  if ((second & 0xfc00) != 0xdc00) refuse_invalid();
  emit(0x10000 + ((first & 0x3ff) << 10 | (second & 0x3ff)), text);
  return 4;
}

void TextDecoder::emit(char32_t character, std::string& text) {
  if (character == 0) {
    refuse("{} holds a NUL byte on line {}, so it is not plain text; save it as UTF-8", origin_, line_);
  }
  if (character > 0x10ffff || (character >= 0xd800 && character <= 0xdfff)) refuse_invalid();
  const char32_t previous = std::exchange(previous_, character);
  if ((character == byte_order_mark && previous == 0) || (character == '\n' && previous == '\r')) return;
  if (character == '\r' || character == '\n') {
    text += '\n';
    ++line_;
  } else {
    append_utf8(character, text);
  }
}

void TextDecoder::refuse_invalid() const {
  refuse("{} is not valid UTF-{} on line {}; save it as UTF-8, or convert it with `iconv -f ENCODING -t UTF-8`",
         origin_, unit_size_ * 8, line_);
}

}  // namespace vqround
