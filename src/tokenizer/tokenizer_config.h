#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "tokenizer/added_tokens.h"
#include "tokenizer/vocabulary.h"

namespace vqround {

/// A token with a role, such as BOS: by its text where the tokenizer's files name it, else by config.json's id.
struct TokenRole {
  std::string text;
  std::optional<int64_t> id;
};

/// What the small files beside a vocabulary say about it. What they leave open is empty.
struct TokenizerConfig {
  std::string tokenizer_class;
  std::string model_type;
  TokenRole bos, eos, unk, pad;
  std::vector<AddedToken> added_tokens;  ///< In the order of their ids, followed by the tokens with roles.
  std::optional<bool> add_bos, add_eos, add_prefix_space;
  std::string chat_template;
};

/// Reads those of tokenizer_config.json, special_tokens_map.json, added_tokens.json, chat_template.jinja and
/// config.json that `folder` holds.
TokenizerConfig read_tokenizer_config(const std::filesystem::path& folder);

/// Gives `vocabulary` the chat template, and the roles that it does not know yet.
void complete_vocabulary(Vocabulary& vocabulary, const TokenizerConfig& config);

}  // namespace vqround
