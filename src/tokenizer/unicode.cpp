#include "tokenizer/unicode.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <vector>

namespace vqround {
namespace {

bool is_continuation(char byte) { return (byte & 0xc0) == 0x80; }

struct ByteSequence {
  size_t size;
  bool valid;
};

/// The character at the start of `bytes`, or as much of one as is there. See table 3-7 of the Unicode standard.
ByteSequence first_sequence(std::string_view bytes) {
  const auto lead = static_cast<unsigned char>(bytes[0]);
  if (lead < 0x80) return {1, true};
  if (lead < 0xc2 || lead > 0xf4 || bytes.size() == 1) return {1, false};

  const auto second = static_cast<unsigned char>(bytes[1]);
  const int lowest = lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
  const int highest = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
  if (second < lowest || second > highest) return {1, false};

  const size_t wanted = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  size_t size = 2;
  while (size < wanted && size < bytes.size() && is_continuation(bytes[size])) ++size;
  return {size, size == wanted};
}

int combining_class(utf8proc_int32_t code) { return utf8proc_get_property(code)->combining_class; }

/// Does what utf8proc_map does, but sorts marks in n log n time where that takes quadratic time.
void append_normalized(std::string& result, std::string_view text, NormalForm form) {
  const auto options =
      static_cast<utf8proc_option_t>(UTF8PROC_STABLE | (form.composed ? UTF8PROC_COMPOSE : UTF8PROC_DECOMPOSE) |
                                     (form.compatible ? UTF8PROC_COMPAT : 0));
  std::vector<utf8proc_int32_t> codes;
  while (!text.empty()) {
    const Character character = first_character(text);
    std::array<utf8proc_int32_t, 18> parts{};  // U+FDFA has the longest decomposition.
    const auto count = utf8proc_decompose_char(character.code, parts.data(), parts.size(), options, nullptr);
    codes.insert(codes.end(), parts.begin(), parts.begin() + count);
    text.remove_prefix(character.size);
  }
  for (auto marks = codes.begin(); marks != codes.end();) {
    const auto end = std::ranges::find(marks, codes.end(), 0, combining_class);
    if (end - marks > 1) std::ranges::stable_sort(marks, end, {}, combining_class);
    marks = end == codes.end() ? end : end + 1;
  }
  codes.resize(utf8proc_normalize_utf32(codes.data(), std::ssize(codes), options));
  for (const utf8proc_int32_t code : codes) append_character(result, code);
}

/// Whether a character never combines with what precedes it. Some releases of utf8proc would drop U+11A7
/// after a Hangul syllable if they saw the two together.
bool starts_segment(char32_t code) { return code < 0x80 || code == 0x11a7; }

}  // namespace

bool is_valid_utf8(std::string_view bytes) {
  while (!bytes.empty()) {
    const ByteSequence sequence = first_sequence(bytes);
    if (!sequence.valid) return false;
    bytes.remove_prefix(sequence.size);
  }
  return true;
}

std::string to_valid_utf8(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const ByteSequence sequence = first_sequence(bytes);
    text += sequence.valid ? bytes.substr(0, sequence.size) : replacement_character;
    bytes.remove_prefix(sequence.size);
  }
  return text;
}

Character first_character(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  if (lead < 0x80) return {lead, 1};
  const size_t size = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  char32_t code = lead & (0x7f >> size);
  for (size_t i = 1; i < size; ++i) code = code << 6 | (text[i] & 0x3f);
  return {code, size};
}

Character last_character(std::string_view text) {
  return first_character(text.substr(whole_characters(text, text.size() - 1).size()));
}

void append_character(std::string& text, char32_t code) {
  std::array<utf8proc_uint8_t, 4> bytes{};
  const auto size = utf8proc_encode_char(static_cast<utf8proc_int32_t>(code), bytes.data());
  text.append(reinterpret_cast<const char*>(bytes.data()), size);
}

std::string_view whole_characters(std::string_view text, size_t size) {
  while (size > 0 && size < text.size() && is_continuation(text[size])) --size;
  return text.substr(0, size);
}

bool is_white_space(char32_t code) {
  const utf8proc_category_t category = utf8proc_category(static_cast<utf8proc_int32_t>(code));
  return (code >= '\t' && code <= '\r') || code == 0x85 ||
         (category >= UTF8PROC_CATEGORY_ZS && category <= UTF8PROC_CATEGORY_ZP);
}

bool is_word_character(char32_t code) {
  const utf8proc_category_t category = utf8proc_category(static_cast<utf8proc_int32_t>(code));
  const bool letter_mark_or_digit = category >= UTF8PROC_CATEGORY_LU && category <= UTF8PROC_CATEGORY_NL;
  const bool joiner = code == 0x200c || code == 0x200d;
  return letter_mark_or_digit || joiner || category == UTF8PROC_CATEGORY_PC;
}

std::string to_normal_form(std::string_view text, NormalForm form) {
  std::string result;
  result.reserve(text.size());
  while (!text.empty()) {
    size_t size = first_character(text).size;
    while (size < text.size()) {
      const Character next = first_character(text.substr(size));
      if (starts_segment(next.code)) break;
      size += next.size;
    }
    if (size == 1) {
      result += text[0];
    } else {
      append_normalized(result, text.substr(0, size), form);
    }
    text.remove_prefix(size);
  }
  return result;
}

std::string replace_all(std::string_view text, std::string_view pattern, std::string_view replacement) {
  std::string result;
  for (size_t at = text.find(pattern); at != std::string_view::npos; at = text.find(pattern)) {
    result.append(text.substr(0, at)).append(replacement);
    text.remove_prefix(at + pattern.size());
  }
  result += text;
  return result;
}

}  // namespace vqround
