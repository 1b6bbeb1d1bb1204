#pragma once

#include <filesystem>

#include "tokenizer/codec.h"
#include "tokenizer/tokenizer_config.h"

namespace vqround {

/// Reads a tokenizer.json, which alone decides how text is encoded.
TokenizerParts read_tokenizer_json(const std::filesystem::path& file);

/// Reads vocab.json and merges.txt in `folder`. `config` says whether text is cut as GPT-2 or as Qwen2 cuts it.
TokenizerParts read_vocab_and_merges(const std::filesystem::path& folder, const TokenizerConfig& config);

}  // namespace vqround
