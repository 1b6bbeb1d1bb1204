#pragma once

#include <functional>
#include <nlohmann/json.hpp>

#include "model/spec/block_builder.h"
#include "model/spec/family.h"

// The config keys, module names and GGUF keys that Llama shares with its descendants.

namespace vqround {

/// As a family's defaults, a size of 0 means that the config must give it, or that it follows from the others.
struct LlamaShape {
  int64_t vocabulary = 0;
  int64_t hidden = 0;
  int64_t intermediate = 0;
  int64_t blocks = 0;
  int64_t heads = 0;
  int64_t kv_heads = 0;
  int64_t head_size = 0;
  int64_t positions = 0;
  NormSpec norm = {NormKind::rms, 1e-6};
  bool tied = false;

  // The rest is for the family to set.
  Activation activation = Activation::silu;
  bool qkv_bias = false;
  bool output_bias = false;
  bool mlp_bias = false;
  bool qk_norm = false;
  bool has_query_gate = false;         ///< See AttentionSpec::is_gated.
  bool gguf_pairs_neighbours = false;  ///< See GgufPlace::interleaved_head.
  std::string attention_module = "self_attn";
  std::string attention_norm = "input_layernorm";  ///< Empty if the branch has none.
};

/// `shape` with the sizes that the config gives.
LlamaShape read_llama_shape(const JsonFields& fields, LlamaShape shape);

/// Throws InputError unless the shape's heads make a model.
void check_heads(const JsonFields& fields, const LlamaShape& shape);

/// A model with all but its blocks and its rope, and with the GGUF keys that all these families have.
ModelConfig start_llama_model(const LlamaShape& shape, const std::string& prefix, std::string gguf_architecture);

/// Gives the model `rope` for all its blocks. `gguf_takes_divisors` is GgufSpec::set_rope()'s.
void use_one_rope(ModelConfig& config, const Rope& rope, bool gguf_takes_divisors);

/// Tells llama.cpp which pairs of a multimodal rope belong to an image's rows and columns. In text all of those are the
/// position, so nothing else needs to know. `usual` are the three sections of a config that names none.
void describe_rope_sections(GgufSpec& gguf, const JsonFields& parameters, int64_t head_size,
                            const std::vector<double>& usual);

/// Adds the query, key and value projections, and returns attention over them with the model's first rope.
AttentionSpec add_attention_readers(BlockBuilder& block, const LlamaShape& shape);

/// Gives `branch` the input norm that is called `module`, unless that is empty.
BranchSpec& with_input_norm(BlockBuilder& block, BranchSpec& branch, std::string_view module, std::string_view gguf);

/// The attention of a block whose first branch has it.
inline AttentionSpec& attention_of(BlockSpec& block) { return std::get<AttentionSpec>(block.branches.front().mixer); }

/// Add a branch each, with its input norm. The MLP's readers are added too, unless `mlp` says what they are.
BranchSpec& add_attention_branch(BlockBuilder& block, const LlamaShape& shape, const AttentionSpec& attention);
BranchSpec& add_mlp_branch(BlockBuilder& block, const LlamaShape& shape, std::string_view norm_module,
                           std::optional<MlpSpec> mlp = {});

/// How a family that has Llama's blocks differs from it.
struct LlamaVariant {
  std::string gguf_architecture;
  bool gguf_takes_divisors = false;
  std::vector<int64_t> windows = {};  ///< Each block's sliding window; empty if there are none.
  double rope_theta = 10000;
  /// Adds the second branch of the block with the given number, if that is not always an MLP.
  std::function<void(BlockBuilder&, const LlamaShape&, int64_t)> add_feed_forward = nullptr;
};

/// A whole model of Llama's blocks.
ModelConfig read_llama_model(const JsonFields& fields, const std::string& prefix, LlamaShape shape,
                             const LlamaVariant& variant);

/// The config.json keys for the sizes that a GGUF file gives. Where blocks differ, they are the first one's.
Json llama_config_in(const GgufSource& gguf);

/// The model that `read` makes of `config`, with the file's rope in place of its first.
ModelConfig read_with_gguf_rope(GgufSource& gguf, const Json& config, decltype(Family::read) read);

/// Family::read_gguf for a family whose files need no more than those two.
template <decltype(Family::read) Read>
ModelConfig read_llama_like_gguf(GgufSource& gguf) {
  return read_with_gguf_rope(gguf, llama_config_in(gguf), Read);
}

/// For each of `blocks` blocks, whether it is not the last of a run of `period`.
std::vector<bool> periodic_blocks(int64_t blocks, int64_t period);

/// The layer_types for the sliding windows of a GGUF file, in which the last of every `usual_period` blocks has none
/// unless the file says otherwise. A `window` of 0 gives none a window.
Json layer_types_in(const GgufSource& gguf, int64_t window, int64_t usual_period);

/// The config's sliding_window, or `usual` if it has no such key. A null means no window, which is 0.
int64_t read_window(const JsonFields& fields, int64_t usual);

/// `window` for each block that `slides`, and 0 for the others.
std::vector<int64_t> block_windows(const std::vector<bool>& slides, int64_t window);

}  // namespace vqround
