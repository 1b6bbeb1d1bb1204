// Granite: Llama's blocks, with fixed factors on the embedding, the scores, each branch and the logits.

#include <nlohmann/json.hpp>

#include "model/families/shared/llama_layout.h"

namespace vqround {
namespace {

/// Each factor's key in config.json, and in GGUF.
constexpr std::array<std::pair<const char*, const char*>, 4> granite_factors = {
    {{"embedding_multiplier", "embedding_scale"},
     {"attention_multiplier", "attention.scale"},
     {"residual_multiplier", "residual_scale"},
     {"logits_scaling", "logit_scale"}}};

ModelConfig read_granite(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape = read_llama_shape(fields, {.positions = 2048, .gguf_pairs_neighbours = true});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  shape.mlp_bias = fields.flag("mlp_bias", false);
  ModelConfig config =
      read_llama_model(fields, prefix, shape, {.gguf_architecture = "granite", .gguf_takes_divisors = true});
  config.embedding_scale = fields.number("embedding_multiplier", 1);
  config.final_scale = 1 / fields.number("logits_scaling", 1);
  for (BlockSpec& block : config.blocks) {
    attention_of(block).scale = fields.number("attention_multiplier", 1);
    for (BranchSpec& branch : block.branches) branch.output_scale = fields.number("residual_multiplier", 1);
  }
  for (const auto& [key, in_gguf] : granite_factors) config.gguf.set_number(in_gguf, fields.number(key, 1));
  return config;
}

ModelConfig read_granite_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  keys.one_of("rope.scaling.finetuned", {nullptr, true});  // With false, llama.cpp rotates nothing.
  Json config = llama_config_in(gguf);
  config["attention_multiplier"] = 1 / std::sqrt(config["head_dim"].get<double>());
  for (const auto& [key, in_gguf] : granite_factors) {
    if (keys.number_or_zero(in_gguf) > 0) config[key] = keys.number(in_gguf);
  }
  return read_with_gguf_rope(gguf, config, read_granite);
}

}  // namespace

std::vector<Family> granite_families() { return {{"granite", read_granite, "granite", read_granite_gguf}}; }

}  // namespace vqround
