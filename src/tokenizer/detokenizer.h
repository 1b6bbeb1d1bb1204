#pragma once

#include <cstddef>
#include <string>
#include <variant>
#include <vector>

#include "tokenizer/normalizer.h"
#include "tokenizer/pre_tokenizer.h"

namespace vqround {

/// Turns runs of tokens such as "<0x0A>" into their text.
struct ByteFallback {};

/// Makes one token of all.
struct Fuse {
  std::string separator;
};

/// Takes up to `leading` and `trailing` copies of `content`, which is not empty, off each token.
struct Strip {
  std::string content;
  size_t leading = 0;
  size_t trailing = 0;
};

/// The steps from tokens back to text: what tokenizer.json calls the decoder. ByteLevel and Metaspace undo
/// the spelling that they stand for in a PreTokenizer.
using Detokenizer = std::vector<std::variant<ByteLevel, Metaspace, Replace, ByteFallback, Fuse, Strip>>;

/// Valid UTF-8, with U+FFFD where the tokens' bytes form no character.
std::string detokenize(const Detokenizer& detokenizer, std::vector<std::string> tokens);

}  // namespace vqround
