#pragma once

#include <optional>
#include <string>
#include <string_view>

// The two ways in which vocabularies spell raw bytes as text.

namespace vqround {

/// GPT-2's way: one visible character for each byte, so that a space is "Ġ".
std::string to_byte_alphabet(std::string_view bytes);
/// The inverse; nothing if `text` has a character outside that alphabet.
std::optional<std::string> from_byte_alphabet(std::string_view text);

/// SentencePiece's way: a token for each byte, such as "<0x0A>".
std::string byte_token(unsigned char byte);
/// The inverse; nothing for any other token.
std::optional<char> byte_of_token(std::string_view token);

}  // namespace vqround
