#pragma once

#include <filesystem>

#include "tokenizer/codec.h"
#include "tokenizer/tokenizer_config.h"

namespace vqround {

/// Reads a tokenizer.model. The tokens that `config` names are found in text as a whole, and each stretch between
/// them is encoded as a text of its own, which is what Llama 2's tokenizer.json does.
TokenizerParts read_sentencepiece(const std::filesystem::path& file, const TokenizerConfig& config);

/// Gives each token the score that it has in a tokenizer.model. Changes nothing if `file` is not one.
void copy_sentencepiece_scores(const std::filesystem::path& file, std::vector<Token>& tokens);

}  // namespace vqround
