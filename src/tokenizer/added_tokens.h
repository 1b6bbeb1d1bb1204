#pragma once

#include <bitset>
#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "tokenizer/vocabulary.h"

namespace vqround {

/// A token that is found in the text as a whole, before the rest is cut into words.
struct AddedToken {
  std::string content;
  bool special = true;       ///< Decoding skips it.
  bool normalized = false;   ///< It is looked for after normalization, not before.
  bool single_word = false;  ///< It is not found next to a letter or digit.
  bool lstrip = false;       ///< It swallows the white space before it.
  bool rstrip = false;       ///< It swallows the white space after it.
  int32_t id = 0;            ///< Set by `add_tokens`.
};

/// Enters `added` in `tokens` and returns it with ids, less empty and repeated entries. As in the `tokenizers`
/// library, a text that is already a token keeps its id and any other takes the next free one.
std::vector<AddedToken> add_tokens(std::vector<Token>& tokens, const std::vector<AddedToken>& added);

/// Finds added tokens in text: the leftmost first, and of those the longest.
class AddedTokenFinder {
 public:
  /// Ignores a token without content.
  void insert(AddedToken token);

  /// Appends the ids of the tokens found, and calls `encode_gap` in turn with the text between them, never empty.
  void encode(std::string_view text, Tokens& ids, const std::function<void(std::string_view)>& encode_gap) const;

 private:
  const AddedToken* longest_at_start(std::string_view text) const;

  // A trie over bytes, whose root is node 0.
  std::unordered_map<size_t, size_t> children_;    ///< By 256 * node + byte.
  std::unordered_map<size_t, AddedToken> tokens_;  ///< By the node at which they end.
  std::bitset<256> first_bytes_;
};

}  // namespace vqround
