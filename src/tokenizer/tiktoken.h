#pragma once

#include "tokenizer/bpe_codec.h"

// Vocabularies as tiktoken has them: byte strings in the order of their ranks, in base64, and no merges.
// Both functions refuse broken input, in a message that names no file.

namespace vqround {

constexpr size_t ranked_token_limit = size_t{1} << 20;

/// Adds `ranked` after the tokens that `pipeline` has, and makes it cut text by `pattern` and spell it in bytes.
void add_ranked_tokens(const std::vector<std::string_view>& ranked, const std::string& pattern, BpePipeline& pipeline);

/// The content of a tiktoken.model, which has a token and its rank on each line.
BpePipeline parse_tiktoken(std::string_view text, const std::string& pattern);

}  // namespace vqround
