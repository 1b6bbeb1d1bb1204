// OLMo 3, which has its norms after each branch, and normalizes all heads' queries, and their keys, together.

#include <nlohmann/json.hpp>

#include "model/families/shared/llama_layout.h"

namespace vqround {
namespace {

constexpr int64_t olmo_period = 4;

/// That of the blocks without a window, and that of the others, which is never extended.
std::vector<Rope> read_olmo_ropes(const JsonFields& fields, const LlamaShape& shape) {
  const JsonFields by_kind = fields.within("rope_parameters");
  const RopeDefaults defaults = {shape.head_size, shape.positions, fields.number("rope_theta", 5e5)};
  Json global = by_kind.within("full_attention").json();
  global.update(fields.within("rope_scaling").json());
  return {read_rope(fields.of(global), defaults), read_rope(by_kind.within("sliding_attention"), defaults)};
}

ModelConfig read_olmo3(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape = read_llama_shape(fields, {.positions = 2048, .norm = {NormKind::rms, 1e-5}, .attention_norm = ""});
  shape.activation = read_activation(fields, "hidden_act", "silu");
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  const int64_t window = read_window(fields, 4096);
  const std::vector<bool> slides =
      read_layer_types(fields, shape.blocks).value_or(periodic_blocks(shape.blocks, olmo_period));

  ModelConfig config = start_llama_model(shape, prefix, "olmo2");
  config.ropes = read_olmo_ropes(fields, shape);
  for (const bool is_local : slides) {
    BlockBuilder block(config, shape.norm);
    AttentionSpec attention = add_attention_readers(block, shape);
    attention.query_norm = block.add_norm("self_attn.q_norm", "attn_q_norm", shape.heads * shape.head_size);
    attention.key_norm = block.add_norm("self_attn.k_norm", "attn_k_norm", shape.kv_heads * shape.head_size);
    attention.rope = is_local ? 1 : 0;
    attention.window = is_local ? window : 0;
    add_attention_branch(block, shape, attention).output_norm =
        block.add_norm("post_attention_layernorm", "post_attention_norm");
    add_mlp_branch(block, shape, "").output_norm = block.add_norm("post_feedforward_layernorm", "post_ffw_norm");
  }

  GgufSpec& gguf = config.gguf;
  gguf.set_rope(config.ropes[0], /*takes_divisors=*/false);
  gguf.set_number("rope.freq_base_swa", config.ropes[1].theta);
  gguf.set_size("attention.sliding_window", window > 0 ? window : shape.positions);
  gguf.set("attention.sliding_window_pattern", slides);
  gguf.refuse_if(config.ropes[1].type != RopeType::plain, "does not scale the rope of OLMo's local blocks");
  gguf.refuse_if(shape.activation != Activation::silu, "would use silu in place of its hidden_act");
  gguf.refuse_if(shape.output_bias || shape.tied || shape.heads * shape.head_size != shape.hidden,
                 "has no attention_bias, tied head or head_dim for olmo2");
  return config;
}

ModelConfig read_olmo3_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  const int64_t window = keys.size("attention.sliding_window", 0, 0);
  Json config = llama_config_in(gguf);
  config["layer_types"] = layer_types_in(gguf, window, olmo_period);
  config["sliding_window"] = window > 0 ? Json(window) : Json();
  config["rope_theta"] = keys.number("rope.freq_base_swa", keys.number("rope.freq_base", 10000));
  return read_with_gguf_rope(gguf, config, read_olmo3);
}

}  // namespace

std::vector<Family> olmo3_families() { return {{"olmo3", read_olmo3, "olmo2", read_olmo3_gguf}}; }

}  // namespace vqround
