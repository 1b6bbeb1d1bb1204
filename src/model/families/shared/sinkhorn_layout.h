#pragma once

#include "model/families/shared/deepseek_layout.h"

// The several residual streams of DeepSeek V4 and GLM-5 Next, and the bounded gates that both have beside them.

namespace vqround {

/// Gives `config` its streams, and returns a join that lacks only its tensors.
SinkhornJoin read_streams(const JsonFields& fields, const NormSpec& norm, ModelConfig& config);

/// Gives the block's last branch a join like `join`, whose tensors' names have `part` in them: attn or ffn.
void add_sinkhorn_join(BlockBuilder& block, SinkhornJoin join, const std::string& part);

/// What transformers calls those tensors.
std::vector<std::pair<std::string, std::string>> sinkhorn_renamings();

void describe_streams(ModelConfig& config, const SinkhornJoin& join, const GateBounds& bounds);

/// The config.json keys for what a GGUF file says of both.
Json streams_config_in(const GgufSource& gguf);

}  // namespace vqround
