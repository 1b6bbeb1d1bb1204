#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>
#include <vector>

#include "tokenizer/bpe_codec.h"

namespace vqround {

/// The content of a tokenizer.json. Its `padding` and `truncation` are ignored, as `transformers` ignores them.
/// Refuses a broken document, and by name each part that is not supported. The message names no file.
BpePipeline parse_tokenizer_json(const nlohmann::json& document);

/// A token written as its text, or as an object with its options. Throws nlohmann's exception for any other value.
/// It is special if the object or the argument says so.
AddedToken parse_added_token(const nlohmann::json& token, bool special = false);

/// An object that maps tokens to ids, as the tokens by id. Refuses anything else; the message names no file.
std::vector<std::string> parse_token_ids(const nlohmann::json& ids);

}  // namespace vqround
