#pragma once

#include "model/checkpoint.h"
#include "weights/gguf.h"

namespace vqround {

/// The keys that carry `source`'s tokenizer and chat template, with one token for each row of the embedding.
/// Throws InputError if there is no tokenizer, or llama.cpp would give other ids than it does.
GgufKeys tokenizer_keys(const Checkpoint& source);

}  // namespace vqround
