#pragma once

#include <nlohmann/json_fwd.hpp>

#include "tokenizer/bpe_codec.h"

namespace vqround {

/// The content of a tekken.json: at least three special tokens, and then ranked byte strings, as in tiktoken.
/// Refuses a broken document. The message names no file.
BpePipeline parse_tekken_json(const nlohmann::json& document);

}  // namespace vqround
