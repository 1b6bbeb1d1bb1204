#pragma once

#include <filesystem>

#include "tokenizer/codec.h"
#include "tokenizer/tokenizer_config.h"

namespace vqround {

/// Reads a tokenizer.json. `config` may add tokens to it, but as in transformers 5 has no say on adding BOS and EOS.
TokenizerParts read_tokenizer_json(const std::filesystem::path& file, const TokenizerConfig& config);

/// Reads Mistral's tekken.json.
TokenizerParts read_tekken(const std::filesystem::path& file, const TokenizerConfig& config);

/// Reads Kimi's tiktoken.model, whose special tokens are in `config`.
TokenizerParts read_tiktoken(const std::filesystem::path& file, const TokenizerConfig& config);

/// Reads vocab.json and merges.txt in `folder`. `config` says whether text is cut as GPT-2 or as Qwen2 cuts it.
TokenizerParts read_vocab_and_merges(const ModelFolder& folder, const TokenizerConfig& config);

}  // namespace vqround
