#pragma once

#include <cstddef>
#include <string>
#include <string_view>

// Every function here but the first two takes valid UTF-8.

namespace vqround {

inline constexpr std::string_view replacement_character = "\uFFFD";

bool is_valid_utf8(std::string_view bytes);
/// `bytes` with U+FFFD in place of each broken sequence, counted as the Unicode standard recommends.
std::string to_valid_utf8(std::string_view bytes);

struct Character {
  char32_t code = 0;
  size_t size = 0;  ///< In bytes.
};

/// The ends of a text that is not empty.
Character first_character(std::string_view text);
Character last_character(std::string_view text);

void append_character(std::string& text, char32_t code);
/// The longest start of `text` that has at most `size` bytes and cuts no character.
std::string_view whole_characters(std::string_view text, size_t size);

bool is_white_space(char32_t code);
/// Whether `\w` matches it.
bool is_word_character(char32_t code);

struct NormalForm {
  bool composed = true;     ///< NFC and NFKC, as against NFD and NFKD.
  bool compatible = false;  ///< NFKC and NFKD.
};

std::string to_normal_form(std::string_view text, NormalForm form);

/// `pattern` must not be empty.
std::string replace_all(std::string_view text, std::string_view pattern, std::string_view replacement);

}  // namespace vqround
