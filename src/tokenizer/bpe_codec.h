#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "tokenizer/added_tokens.h"
#include "tokenizer/bpe.h"
#include "tokenizer/codec.h"
#include "tokenizer/detokenizer.h"
#include "tokenizer/normalizer.h"
#include "tokenizer/pre_tokenizer.h"

namespace vqround {

/// A tokenizer in the terms of the `tokenizers` library, in the order in which text passes through it.
struct BpePipeline {
  std::vector<AddedToken> added_tokens;
  Normalizer normalizer;
  PreTokenizer pre_tokenizer;
  BpeModel model;
  std::optional<int32_t> leading_id;   ///< Put before every text.
  std::optional<int32_t> trailing_id;  ///< Put after every text.
  Detokenizer detokenizer;
};

/// Refuses a pipeline whose parts disagree. The message names no file.
TokenizerParts build_tokenizer(BpePipeline pipeline);

}  // namespace vqround
