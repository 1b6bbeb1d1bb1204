// SmolLM3: Llama's blocks, of which some have no rotary positions.

#include <nlohmann/json.hpp>

#include "model/families/shared/llama_layout.h"

namespace vqround {
namespace {

/// llama.cpp knows only this pattern.
constexpr int64_t unrotated_interval = 4;

std::vector<bool> read_rotated_blocks(const JsonFields& fields, int64_t blocks) {
  // Despite its name, this list has a 1 for each block with a rope.
  const Json& flags = fields.at("no_rope_layers");
  if (flags.is_null()) return periodic_blocks(blocks, fields.size("no_rope_layer_interval", unrotated_interval));
  if (!flags.is_array() || std::ssize(flags) < blocks)
    fields.wrong("no_rope_layers", "a list with 0 or 1 for each layer");
  std::vector<bool> is_rotated(blocks);
  for (int64_t index = 0; index < blocks; ++index) is_rotated[index] = flags[index] != 0;
  return is_rotated;
}

ModelConfig read_smollm3(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape =
      read_llama_shape(fields, {.kv_heads = 4, .positions = 32768, .tied = true, .gguf_pairs_neighbours = true});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  shape.mlp_bias = fields.flag("mlp_bias", false);
  const std::vector<bool> is_rotated = read_rotated_blocks(fields, shape.blocks);
  std::vector<bool> usually_slides = is_rotated;
  usually_slides.flip();
  if (!fields.flag("use_sliding_window", false)) usually_slides.assign(shape.blocks, false);
  const std::vector<int64_t> windows =
      block_windows(read_layer_types(fields, shape.blocks).value_or(usually_slides), read_window(fields, 0));

  ModelConfig config = read_llama_model(fields, prefix, shape, {"smollm3", false, windows, 2e6});
  for (int64_t index = 0; index < shape.blocks; ++index) {
    if (!is_rotated[index]) attention_of(config.blocks[index]).rope.reset();
  }
  config.gguf.refuse_if(is_rotated != periodic_blocks(shape.blocks, unrotated_interval),
                        "leaves out the rope in every fourth block of smollm3, and in no other");
  config.gguf.refuse_if(shape.output_bias || shape.mlp_bias, "has no biases for smollm3");
  return config;
}

}  // namespace

std::vector<Family> smollm3_families() {
  return {{"smollm3", read_smollm3, "smollm3", read_llama_like_gguf<read_smollm3>}};
}

}  // namespace vqround
