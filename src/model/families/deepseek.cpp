// DeepSeek V2 and V3, and the families with their blocks: Kimi K2, GLM-4.7-Flash, and GLM-5 with sparse attention.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/draft_layout.h"
#include "model/families/shared/latent_layout.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// A family's defaults.
struct DeepseekVariant {
  LlamaShape outer;
  LatentShape latent;
  RoutedShape routed;
  bool is_sparse = false;
};

/// With YaRN these families scale all scores, and not only their rotated part.
void add_deepseek_rope(const JsonFields& fields, LatentShape& latent, ModelConfig& config) {
  const Json parameters = rope_parameters(fields);
  const JsonFields given = fields.of(parameters);
  Rope rope = read_rope(given, {latent.rotated_size, config.positions});
  rope.pairs_neighbours = fields.flag("rope_interleave", true);
  // Kimi K2's ramp has other ends, which both llama.cpp and mlx-lm can be told.
  if (!rope.has_usual_turns && given.flag("truncate", true)) {
    rope.has_usual_ramp = true;
    const double fast = given.number("beta_fast", 32), slow = given.number("beta_slow", 1);
    config.gguf.set_number("rope.scaling.yarn_beta_fast", fast);
    config.gguf.set_number("rope.scaling.yarn_beta_slow", slow);
    config.gguf.remark = strfmt("llama.cpp needs --yarn-beta-fast {} --yarn-beta-slow {} for this model", fast, slow);
  }
  config.ropes = {rope};
  const double strength = rope.type == RopeType::plain ? 0 : given.number_or_zero("mscale_all_dim");
  latent.scale *= std::pow(yarn_magnitude(rope.factor, strength), 2);

  GgufSpec& gguf = config.gguf;
  const bool is_yarn = rope.type == RopeType::yarn && strength > 0 && rope.magnitude == 1;
  gguf.refuse_if(rope.type != RopeType::plain && !is_yarn,
                 "extends this family only by YaRN with mscale equal to mscale_all_dim");
  gguf.refuse_if(!rope.pairs_neighbours, "always has rope_interleave for this family");
  // This key tells llama.cpp of both factors.
  if (is_yarn) gguf.set_number("rope.scaling.yarn_log_multiplier", 0.1 * strength);
  if (is_yarn) rope.magnitude = yarn_magnitude(rope.factor);
  gguf.set_rope(rope, /*takes_divisors=*/false);
}

ModelConfig read_deepseek_like(const JsonFields& fields, const std::string& prefix, const DeepseekVariant& variant) {
  const LlamaShape outer = read_outer_shape(fields, variant.outer);
  const RoutedShape routed = read_routed_shape(fields, variant.routed, outer.blocks);
  LatentShape latent = read_latent_shape(fields, variant.latent);
  ModelConfig config = start_llama_model(outer, prefix, variant.is_sparse ? "glm-dsa" : "deepseek2");
  add_deepseek_rope(fields, latent, config);
  if (variant.is_sparse) read_indexer(fields, outer.blocks, 1, latent, config);

  const auto fill_block = [&](BlockBuilder& block, int64_t index) {
    add_latent_attention(block, outer, latent, index);
    add_feed_forward(block, outer, routed, index == outer.blocks || routed.is_routed[index]);
  };
  for (int64_t index = 0; index < outer.blocks; ++index) {
    BlockBuilder block(config, outer.norm);
    fill_block(block, index);
  }
  config.draft_head =
      draft_head_as_block(config, outer.norm, [&](BlockBuilder& block) { fill_block(block, outer.blocks); });

  GgufSpec& gguf = config.gguf;
  describe_routing(gguf, routed);
  describe_dense_blocks(gguf, routed);
  describe_latent_attention(gguf, latent);
  gguf.refuse_if(outer.activation != Activation::silu, "would use silu in place of its hidden_act");
  gguf.refuse_if(latent.query_rank > 0 && !variant.is_sparse && (outer.blocks == 26 || outer.blocks == 27),
                 "takes any deepseek2 of 26 or 27 blocks for one without q_lora_rank");
  return config;
}

ModelConfig read_deepseek2(const JsonFields& given, const std::string& prefix) {
  given.one_of("norm_topk_prob", {nullptr, false});
  Json json = given.json();
  if (given.one_of("topk_method", {nullptr, "greedy", "group_limited_greedy"}) != "group_limited_greedy")
    json.update({{"n_group", 1}, {"topk_group", 1}});
  json["rope_interleave"] = true;
  const Routing routing = {.normalizes = false, .group_votes = 1};
  return read_deepseek_like(given.of(json), prefix,
                            {{.positions = 2048}, {.query_rank = 1536}, {{64, 0, 1407}, routing, 2, 0, false}});
}

ModelConfig read_deepseek3(const JsonFields& fields, const std::string& prefix) {
  const Routing routing = {.scoring = Scoring::sigmoid, .scale = 2.5, .groups = 8, .chosen_groups = 4};
  return read_deepseek_like(fields, prefix,
                            {{.positions = 4096}, {.query_rank = 1536}, {{256, 8, 2048}, routing, 1, 3}});
}

DeepseekVariant glm_variant(int64_t query_rank, const ExpertShape& experts, double scale, int64_t dense_blocks) {
  return {{.positions = 202752, .norm = {NormKind::rms, 1e-5}},
          {.query_rank = query_rank, .plain_size = 192, .value_size = 256},
          {experts, {.scoring = Scoring::sigmoid, .scale = scale}, 1, dense_blocks}};
}

ModelConfig read_glm4_lite(const JsonFields& fields, const std::string& prefix) {
  return read_deepseek_like(fields, prefix, glm_variant(768, {64, 4, 1536}, 1.8, 1));
}

ModelConfig read_glm5(const JsonFields& fields, const std::string& prefix) {
  DeepseekVariant variant = glm_variant(2048, {256, 8, 2048}, 2.5, 3);
  variant.is_sparse = true;
  for (const char* key : {"rope_interleave", "indexer_rope_interleave"}) fields.one_of(key, {nullptr, true});
  return read_deepseek_like(fields, prefix, variant);
}

Json deepseek_config_in(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = latent_config_in(gguf);
  Json& rope = config["rope_parameters"] = {{"rope_theta", keys.number("rope.freq_base", 10000)}};
  if (keys.one_of("rope.scaling.type", {nullptr, "none", "yarn"}) != "yarn") return config;
  const double strength = 10 * keys.number("rope.scaling.yarn_log_multiplier");
  rope.update({{"rope_type", "yarn"},
               {"factor", keys.number("rope.scaling.factor")},
               {"original_max_position_embeddings", keys.size("rope.scaling.original_context_length")},
               {"beta_fast", keys.number("rope.scaling.yarn_beta_fast", 32)},
               {"beta_slow", keys.number("rope.scaling.yarn_beta_slow", 1)},
               {"mscale", strength},
               {"mscale_all_dim", strength}});
  return config;
}

ModelConfig read_deepseek_gguf(GgufSource& gguf) {
  const Json config = deepseek_config_in(gguf);
  // The first files of GLM-4.7-Flash do not say that they use a sigmoid, and llama.cpp knows them by their sizes.
  const bool is_flash = config["vocab_size"] == 154880 && config["num_hidden_layers"] == 47;
  const Json& scoring = gguf.keys().one_of("expert_gating_func", {nullptr, 1, 2});
  const bool has_sigmoid = scoring == 2 || (scoring.is_null() && is_flash);
  const RoutedShape routed = {.routing = {.scoring = has_sigmoid ? Scoring::sigmoid : Scoring::softmax},
                              .has_choice_bias = has_sigmoid};
  ModelConfig model = read_deepseek_like(gguf.keys().of(config), usual_prefix, {{}, {}, routed});
  if (gguf.keys().has("attention.key_length_mla")) return model;
  for (BlockSpec& block : model.blocks) {
    GgufPlace& place = block.constants[block.find<LatentAttentionSpec>()->expansion].tensor.gguf;
    place = {replace_all(place.name, "attn_k_b", "attn_kv_b")};
  }
  return model;
}

ModelConfig read_glm5_gguf(GgufSource& gguf) {
  const Json config = deepseek_config_in(gguf);
  return read_glm5(gguf.keys().of(config), usual_prefix);
}

}  // namespace

std::vector<Family> deepseek_families() {
  return {{"deepseek_v2", read_deepseek2},
          {"deepseek_v3", read_deepseek3, "deepseek2", read_deepseek_gguf, true},
          {"kimi_k2", read_deepseek3},
          {"glm4_moe_lite", read_glm4_lite},
          {"glm_moe_dsa", read_glm5, "glm-dsa", read_glm5_gguf, true}};
}

}  // namespace vqround
