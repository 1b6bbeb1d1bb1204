// gpt-oss: attention with sinks, and experts with biases and a bounded gate.

#include <nlohmann/json.hpp>

#include "model/families/shared/expert_layout.h"

namespace vqround {
namespace {

/// llama.cpp and mlx-lm know only these.
constexpr GateBounds published_bounds = {.limit = 7, .sharpness = 1.702, .up_offset = 1};

Rope read_gpt_oss_rope(const JsonFields& fields, const LlamaShape& shape) {
  Json parameters = rope_parameters(fields);
  if (!fields.has("rope_parameters") && !fields.has("rope_scaling")) {
    parameters.update(
        {{"rope_type", "yarn"}, {"factor", 32}, {"truncate", false}, {"original_max_position_embeddings", 4096}});
  }
  return read_rope(fields.of(parameters), {shape.head_size, shape.positions, 150000});
}

void describe_gpt_oss_rope(GgufSpec& gguf, Rope rope) {
  if (rope.has_usual_turns && !rope.has_usual_ramp) {
    rope.has_usual_ramp = true;
    gguf.set("rope.scaling.yarn_truncate", false);
    gguf.remark =
        "llama.cpp rounds the ends of this model's YaRN ramp to whole pairs, so it differs a little from transformers";
  }
  gguf.set_rope(rope, /*takes_divisors=*/false);
}

ModelConfig read_gpt_oss(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape =
      read_llama_shape(fields, {.kv_heads = 8, .head_size = 64, .positions = 131072, .norm = {NormKind::rms, 1e-5}});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", true);
  ExpertShape sizes = read_expert_shape(fields, {128, 4, shape.intermediate});
  sizes.intermediate = shape.intermediate;
  sizes.has_biases = true;
  const GateBounds bounds = {fields.number("swiglu_limit", published_bounds.limit),
                             fields.number("swiglu_alpha", published_bounds.sharpness), published_bounds.up_offset};
  const ExpertNames names = {
      .router = "mlp.router", .are_usually_stacked = true, .are_interleaved = true, .mlx_experts = "mlp.experts"};
  const int64_t window = read_window(fields, 128);
  const std::vector<bool> usual = periodic_blocks(shape.blocks, 2);
  const std::vector<bool> slides = read_layer_types(fields, shape.blocks).value_or(usual);

  ModelConfig config = start_llama_model(shape, prefix, "gpt-oss");
  config.ropes = {read_gpt_oss_rope(fields, shape)};
  config.packing_obstacle = "transformers loads the experts of gpt-oss only as floats or in their own MXFP4";
  for (const bool is_local : slides) {
    BlockBuilder block(config, shape.norm);
    AttentionSpec attention = add_attention_readers(block, shape);
    attention.window = is_local ? window : 0;
    attention.sinks = block.add_tensor("self_attn.sinks", {shape.heads}, {"attn_sinks.weight"});
    add_attention_branch(block, shape, attention);
    ExpertsSpec experts = add_routed_experts(block, sizes, names, Activation::silu);
    experts.bounds = bounds;
    experts.routing.logit_bias = block.add_tensor("mlp.router.bias", {sizes.count}, {"ffn_gate_inp.bias"});
    add_experts_branch(block, std::move(experts), "post_attention_layernorm", "post_attention_norm");
  }

  GgufSpec& gguf = config.gguf;
  describe_gpt_oss_rope(gguf, config.ropes.front());
  describe_experts(gguf, sizes);
  gguf.set_size("attention.sliding_window", window > 0 ? window : shape.positions);
  gguf.refuse_if(bounds.limit != published_bounds.limit || bounds.sharpness != published_bounds.sharpness,
                 "has no swiglu_limit or swiglu_alpha for gpt-oss");
  gguf.refuse_if(slides != usual, "gives every other block of gpt-oss the window");
  gguf.refuse_if(!shape.output_bias || shape.tied, "has gpt-oss only with attention_bias and an untied head");
  return config;
}

ModelConfig read_gpt_oss_gguf(GgufSource& gguf) {
  Json config = llama_config_in(gguf);
  config.update(experts_config_in(gguf));
  config["intermediate_size"] = config["moe_intermediate_size"];
  config["sliding_window"] = gguf.keys().size("attention.sliding_window");
  config["layer_types"] = layer_types_in(gguf, config["sliding_window"], 2);
  return read_with_gguf_rope(gguf, config, read_gpt_oss);
}

}  // namespace

std::vector<Family> gpt_oss_families() { return {{"gpt_oss", read_gpt_oss, "gpt-oss", read_gpt_oss_gguf, true}}; }

}  // namespace vqround
