#pragma once

#include "model/families/shared/llama_layout.h"

// What Gemma 2, 3 and 4 share: a norm after each branch, a scaled embedding, and local blocks that see a window of
// tokens, between global blocks that have another rope.

namespace vqround {

/// Indices into ModelConfig::ropes.
constexpr int64_t global_rope = 0;
constexpr int64_t local_rope = 1;

/// The last of so many blocks is global, unless the config says otherwise.
constexpr int64_t usual_period = 6;

/// `vocabulary` and `blocks` are the family's defaults.
LlamaShape read_gemma_shape(const JsonFields& fields, int64_t vocabulary, int64_t blocks);

/// A model with all but its blocks.
ModelConfig start_gemma_model(const LlamaShape& shape, const std::string& prefix, const char* architecture,
                              const Rope& global, const Rope& local, double logit_cap);

/// The config.json keys that the GGUF files of both give. A `window` of 0 makes every block global.
Json gemma_config_in(const GgufSource& gguf, int64_t window);

/// Adds attention over the readers so far, and the MLP.
void add_gemma_branches(BlockBuilder& block, const LlamaShape& shape, const AttentionSpec& attention);

}  // namespace vqround
