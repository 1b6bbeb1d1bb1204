#pragma once

#include "model/families/shared/expert_layout.h"

// What Qwen3.5 and Qwen4 share: most blocks have a gated delta net, and the others have gated attention.

namespace vqround {

struct DeltaShape {
  LlamaShape outer;  ///< With experts, its `intermediate` is that of the shared one.
  DeltaNetSpec net;  ///< Its sizes alone.
  std::optional<ExpertShape> experts;
  std::vector<bool> is_recurrent;  ///< For each block.
};

/// `usual_experts` has the family's defaults, if it has experts.
DeltaShape read_delta_shape(const JsonFields& fields, int64_t usual_kv_heads, std::optional<ExpertShape> usual_experts);

/// A model with all but its blocks. It rotates `usual_share` of each head, unless the config says otherwise.
ModelConfig start_delta_model(const JsonFields& fields, const std::string& prefix, const DeltaShape& shape,
                              const char* gguf_architecture, double usual_share);

/// Each adds a branch, whose input norm is called `norm_module` unless that is empty.
void add_delta_net(BlockBuilder& block, DeltaNetSpec net, std::string_view norm_module);
void add_qwen_feed_forward(BlockBuilder& block, const DeltaShape& shape, std::string_view norm_module);

/// The config.json keys for all that a GGUF file says of those, without a draft head's blocks.
Json delta_config_in(GgufSource& gguf);

/// Newer converters join the readers of a delta net in pairs.
void follow_joined_readers(const GgufSource& gguf, ModelConfig& model);

}  // namespace vqround
