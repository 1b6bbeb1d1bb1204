#pragma once

#include <functional>

#include "model/spec/block_builder.h"

// How families describe their draft heads. See ModelConfig::draft_head.

namespace vqround {

/// The modules around a draft head's block, whose own start with "mtp.layers.0.".
struct DraftNames {
  std::string joining, embedding_norm, hidden_norm;
  std::string final_norm;  ///< Empty if it has none.
};

/// The draft head of `model`, which has all its blocks. `fill_block` adds the branches of the draft head's block.
ModelConfig describe_draft_head(const ModelConfig& model, const NormSpec& norm, const DraftNames& names,
                                const std::function<void(BlockBuilder&)>& fill_block, int64_t streams = 1);

/// The same for one that is stored as one more of the model's blocks, as DeepSeek and GLM have it.
std::shared_ptr<const ModelConfig> draft_head_as_block(const ModelConfig& model, const NormSpec& norm,
                                                       const std::function<void(BlockBuilder&)>& fill_block);

}  // namespace vqround
