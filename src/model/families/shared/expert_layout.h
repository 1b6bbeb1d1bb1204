#pragma once

#include "model/families/shared/llama_layout.h"

// The config keys, module names and GGUF keys that the families with experts share.

namespace vqround {

/// As a family's defaults, a size of 0 means that the config must give it.
struct ExpertShape {
  int64_t count = 0;
  int64_t chosen = 0;
  int64_t intermediate = 0;
  int64_t width = 0;  ///< Of an expert's input and output, if that is not the stream's.
  bool has_biases = false;
};

/// `shape` with the sizes that the config gives. The number of experts has three names.
ExpertShape read_expert_shape(const JsonFields& fields, ExpertShape shape,
                              const char* chosen_key = "num_experts_per_tok");

/// What a family calls its experts, within a block.
struct ExpertNames {
  std::string experts = "mlp.experts";
  std::string router = "mlp.gate";
  std::string gate = "gate_proj", up = "up_proj", down = "down_proj";  ///< The first is empty if they have no gate.
  bool are_usually_stacked = false;
  /// Their stacks are transposed, and that of gate and up has their rows in turn.
  bool are_interleaved = false;
  std::string mlx_experts = "mlp.switch_mlp", mlx_up = "up_proj", mlx_down = "down_proj";
};

/// Adds the matrices of the routed experts, and their router.
ExpertsSpec add_routed_experts(BlockBuilder& block, const ExpertShape& shape, const ExpertNames& names,
                               Activation activation);

/// Adds the matrices of an expert for every token. llama.cpp's names for them end in `gguf_suffix`.
ExpertSpec add_shared_expert(BlockBuilder& block, std::string_view module, std::string_view gguf_suffix,
                             int64_t intermediate, const ExpertNames& names = {});

/// Adds the branch, with the input norm that is called `norm_module`.
BranchSpec& add_experts_branch(BlockBuilder& block, ExpertsSpec experts, std::string_view norm_module,
                               std::string_view gguf_norm = "ffn_norm");

void describe_experts(GgufSpec& gguf, const ExpertShape& shape);

/// The config.json keys for the experts that a GGUF file has.
Json experts_config_in(const GgufSource& gguf, const char* chosen_key = "num_experts_per_tok");

}  // namespace vqround
