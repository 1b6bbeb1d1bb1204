// Gemma 2, which caps the scores of its attention where Gemma 3 normalizes queries and keys.

#include <cmath>
#include <nlohmann/json.hpp>

#include "model/families/shared/gemma_layout.h"

namespace vqround {
namespace {

/// llama.cpp has no key for query_pre_attn_scalar, and tells the 27B model's by its number of blocks.
double gemma2_gguf_scalar(const LlamaShape& shape) {
  return static_cast<double>(shape.blocks == 46 ? std::max<int64_t>(shape.hidden / shape.heads, 1) : shape.head_size);
}

ModelConfig read_gemma2(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape = read_gemma_shape(fields, 256000, 26);
  shape.positions = fields.size("max_position_embeddings", 8192);
  shape.norm.gain_offset = 1;
  shape.qk_norm = false;
  const auto cap = [&](const char* key, double usual) { return fields.is_null(key) ? 0 : fields.number(key, usual); };
  const double score_cap = cap("attn_logit_softcapping", 50), scalar = fields.number("query_pre_attn_scalar", 256);
  const Json parameters = rope_parameters(fields);
  const Rope rope = read_rope(fields.of(parameters), {shape.head_size, shape.positions});
  ModelConfig config = start_gemma_model(shape, prefix, "gemma2", rope, rope, cap("final_logit_softcapping", 30));

  const int64_t window = read_window(fields, 4096);
  const std::vector<bool> usual = periodic_blocks(shape.blocks, 2);
  const std::vector<bool> is_local = read_layer_types(fields, shape.blocks).value_or(usual);
  for (const bool local : is_local) {
    BlockBuilder block(config, shape.norm);
    AttentionSpec attention = add_attention_readers(block, shape);
    attention.scale = 1 / std::sqrt(scalar);
    attention.window = local ? window : 0;
    attention.score_cap = score_cap;
    add_gemma_branches(block, shape, attention);
  }

  GgufSpec& gguf = config.gguf;
  gguf.set_rope(rope, /*takes_divisors=*/false);
  gguf.set_size("attention.sliding_window", window > 0 ? window : shape.positions);
  gguf.set_number("attn_logit_softcapping", score_cap);
  gguf.refuse_if(scalar != gemma2_gguf_scalar(shape), "has no query_pre_attn_scalar for gemma2");
  gguf.refuse_if(is_local != usual, "gives every other block of gemma2 the window");
  gguf.refuse_if(score_cap == 0 || config.logit_cap == 0 || !shape.tied,
                 "has gemma2 only with both caps and a tied head");
  return config;
}

ModelConfig read_gemma2_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = llama_config_in(gguf);
  config["sliding_window"] = keys.size("attention.sliding_window", 4096);
  config["layer_types"] = layer_types_in(gguf, config["sliding_window"], 2);
  config["query_pre_attn_scalar"] = gemma2_gguf_scalar(read_llama_shape(keys.of(config), {}));
  for (const char* key : {"attn_logit_softcapping", "final_logit_softcapping"}) {
    if (keys.has(key)) config[key] = keys.number(key);
  }
  return read_with_gguf_rope(gguf, config, read_gemma2);
}

}  // namespace

std::vector<Family> gemma2_families() { return {{"gemma2", read_gemma2, "gemma2", read_gemma2_gguf}}; }

}  // namespace vqround
