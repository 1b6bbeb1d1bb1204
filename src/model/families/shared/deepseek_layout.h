#pragma once

#include "model/families/shared/expert_layout.h"

// The experts of DeepSeek V3, which GLM, Kimi and Nemotron have taken over: a router with a bias and groups, experts
// for every token beside the routed ones, and a few dense blocks first.

namespace vqround {

struct RoutedShape {
  ExpertShape sizes = {};
  Routing routing = {.scoring = Scoring::sigmoid};
  int64_t shared_experts = 1;
  int64_t dense_blocks = 1;  ///< How many come first, unless `is_routed` says otherwise.
  bool has_choice_bias = true;
  GateBounds bounds = {};
  std::vector<bool> is_routed = {};  ///< For each block.
};

/// `shape`, which has the family's defaults, with what the config says of its `blocks`.
RoutedShape read_routed_shape(const JsonFields& fields, RoutedShape shape, int64_t blocks);

/// Adds the routed experts and their router, but neither shared experts nor the branch.
ExpertsSpec add_biased_experts(BlockBuilder& block, const RoutedShape& shape, const ExpertNames& names,
                               Activation activation, std::string_view bias_name = "e_score_correction_bias");

/// Adds a block's second branch, with experts if it `is_routed` and else with an MLP. `gguf_norm` is llama.cpp's name
/// for its norm.
BranchSpec& add_feed_forward(BlockBuilder& block, const LlamaShape& shape, const RoutedShape& routed, bool is_routed,
                             std::string_view gguf_norm = "ffn_norm");

/// The keys of the experts and their router, and those of the dense blocks before them.
void describe_routing(GgufSpec& gguf, const RoutedShape& shape);
void describe_dense_blocks(GgufSpec& gguf, const RoutedShape& shape);

/// The config.json keys for all that a GGUF file says of its sizes and its experts, without a draft head's blocks.
Json routed_config_in(GgufSource& gguf);

}  // namespace vqround
