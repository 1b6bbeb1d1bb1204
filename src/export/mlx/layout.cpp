#include "export/mlx/layout.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/log.h"
#include "model/load/mlx.h"

namespace vqround {
namespace {

/// What mlx-lm's class for a family heeds. It takes all else to be as usual, whatever the config says.
struct MlxFamily {
  Activation activation = Activation::silu;
  bool scales_ropes = true;
  bool has_windows = false;
  bool has_biases = false;
  bool caps_logits = false;
};

const std::map<std::string, MlxFamily>& mlx_families() {
  constexpr MlxFamily gemma3 = {.activation = Activation::gelu_tanh, .has_windows = true};
  constexpr MlxFamily gemma4 = {.activation = Activation::gelu_tanh, .has_windows = true, .caps_logits = true};
  constexpr MlxFamily biased = {.has_biases = true}, plain_ropes = {.scales_ropes = false};
  static const std::map<std::string, MlxFamily> all = {
      {"deepseek_v2", {}},
      {"deepseek_v3", {}},
      {"kimi_k2", {}},
      {"glm4_moe", {.scales_ropes = false, .has_biases = true}},
      {"glm4_moe_lite", {}},
      {"glm_moe_dsa", {}},
      {"gpt_oss", {.has_windows = true, .has_biases = true}},
      {"granite", biased},
      {"nemotron_h", {.activation = Activation::relu_squared}},
      {"olmo3", {.has_windows = true}},
      {"smollm3", biased},
      {"qwen2_5_vl", biased},
      {"gemma2", {.activation = Activation::gelu_tanh, .scales_ropes = false, .caps_logits = true}},
      {"gemma4_unified", gemma4},
      {"gemma3", gemma3},
      {"gemma3_text", gemma3},
      {"gemma4", gemma4},
      {"gemma4_text", gemma4},
      {"llama", biased},
      {"gpt2", {.activation = Activation::gelu_tanh, .has_biases = true}},
      {"ministral3", {}},
      {"mistral", {}},
      {"mistral3", {}},
      {"mixtral", plain_ropes},
      {"phi3", {}},
      {"qwen2", biased},
      {"qwen3", {}},
      {"qwen3_moe", plain_ropes},
      {"qwen3_vl", {}},
      {"qwen3_5", {}},
      {"qwen3_5_text", {}},
      {"qwen3_5_moe", {}},
      {"qwen3_5_moe_text", {}}};
  return all;
}

/// mlx-lm has Qwen3.5 only as the text model within a multimodal one.
bool is_qwen35(const ModelConfig& config) { return config.family.starts_with("qwen3_5"); }

std::vector<AttentionSpec> attentions_of(const ModelConfig& config) {
  std::vector<AttentionSpec> all;
  for (const BlockSpec& block : config.blocks) {
    if (const auto* attention = block.find<AttentionSpec>()) all.push_back(*attention);
  }
  return all;
}

/// How many blocks of Gemma 3 make a run that ends in the one without a window. Zero if they have no such pattern.
int64_t window_pattern(const std::vector<AttentionSpec>& blocks) {
  const int64_t pattern = std::ranges::find(blocks, 0, &AttentionSpec::window) - blocks.begin() + 1;
  for (int64_t index = 0; const AttentionSpec& attention : blocks) {
    if ((attention.window == 0) != (++index % pattern == 0)) return 0;
  }
  return pattern <= std::ssize(blocks) ? pattern : 0;
}

/// What mlx-lm lacks of the experts and the latent attention of `block`.
std::string obstacle_in(const ModelConfig& config, const BlockSpec& block) {
  if (const ExpertsSpec* experts = block.experts(); experts != nullptr && experts->bounds.limit > 0) {
    if (experts->bounds.limit != 7 || experts->bounds.sharpness != 1.702) return "has no swiglu_limit or swiglu_alpha";
  }
  if (block.experts() == nullptr && block.find<MlpSpec>() != nullptr && block.matrices.front().id.block > 0 &&
      config.blocks[block.matrices.front().id.block - 1].experts() != nullptr &&
      block.find<LatentAttentionSpec>() != nullptr)
    return "has dense blocks only before those with experts";
  const auto* attention = block.find<LatentAttentionSpec>();
  if (attention == nullptr) return "";
  if (attention->selection && !attention->selection->indexer) return "needs an indexer in every block";
  if (config.family == "deepseek_v2" && config.ropes.front().type != RopeType::yarn)
    return "has DeepSeek V2 only with YaRN";
  return config.ropes.front().pairs_neighbours && !config.tied ? "" : "always has rope_interleave and an untied head";
}

std::string obstacle_of(const ModelConfig& config, const MlxFamily& family) {
  for (const BlockSpec& block : config.blocks) {
    if (std::string obstacle = obstacle_in(config, block); !obstacle.empty()) return obstacle;
    const auto* mlp = block.find<MlpSpec>();
    if ((mlp != nullptr && mlp->activation != family.activation) ||
        (block.experts() != nullptr && block.experts()->activation != family.activation))
      return "would use the family's usual activation";
    if (!family.has_biases && std::ranges::any_of(block.matrices, &MatrixSpec::has_bias))
      return "would drop its biases";
  }
  for (const Rope& rope : config.ropes) {
    if (rope.type != RopeType::plain && !family.scales_ropes) return "would not scale its rotary positions";
    const bool is_near = rope.has_usual_turns && config.family == "gpt_oss";  // See remark_on_mlx().
    if (rope.type == RopeType::yarn && !rope.has_usual_ramp && !is_near) return "lacks its kind of YaRN";
  }
  if (config.family == "olmo3" && config.ropes[0].theta != config.ropes[1].theta)
    return "has one rope_theta for all blocks";
  if (config.family == "gemma2" &&
      (config.logit_cap == 0 || attentions_of(config).front().score_cap == 0 || !config.tied))
    return "has Gemma 2 only with both caps and a tied head";
  if (config.logit_cap > 0 && !family.caps_logits) return "would not cap its logits";
  if (config.family.starts_with("gemma3") && window_pattern(attentions_of(config)) == 0)
    return "needs the blocks without a window at a fixed interval";
  if (config.family != "gpt2") return "";
  if (!config.tied || attentions_of(config).front().scale || widest_writer(config) != 4 * config.hidden)
    return "has GPT-2 only with a tied head, the usual scale of attention, and an MLP four times as wide as the stream";
  return "";
}

/// mlx-lm reads rotary parameters where transformers 4 had them, and silently takes its own defaults otherwise.
void add_rope_keys(Json& text, const Rope& rope, Json parameters) {
  text["rope_theta"] = rope.theta;
  if (parameters.contains("partial_rotary_factor")) text["partial_rotary_factor"] = parameters["partial_rotary_factor"];
  if (!parameters.contains("type") && parameters.contains("rope_type")) parameters["type"] = parameters["rope_type"];
  if (rope.original_positions > 0) parameters["original_max_position_embeddings"] = rope.original_positions;
  // A null here would hide rope_parameters from transformers.
  if (rope.type == RopeType::plain) return void(text.erase("rope_scaling"));
  text["rope_scaling"] = parameters;
}

/// For DeepSeek's experts, and those of the families that took them over.
void add_routing_keys(Json& text, const ModelConfig& config) {
  const auto routed = std::ranges::find_if(config.blocks, &BlockSpec::experts);
  if (routed == config.blocks.end() || !text.contains("n_routed_experts")) return;
  const Routing& routing = routed->experts()->routing;
  text.update({{"first_k_dense_replace", routed - config.blocks.begin()},
               {"moe_layer_freq", 1},
               {"n_group", routing.groups},
               {"topk_group", routing.chosen_groups}});
  if (routing.choice_bias) text.update({{"topk_method", "noaux_tc"}, {"scoring_func", "sigmoid"}});
}

/// States all for which mlx-lm has no default, or another one than transformers.
void complete_text_config(Json& text, const ModelConfig& config) {
  const auto state = [&](const char* key, const Json& value) {
    if (!text.contains(key) || text[key].is_null()) text[key] = value;
  };
  const std::vector<AttentionSpec> attentions = attentions_of(config);
  text["tie_word_embeddings"] = config.tied;
  text["vocab_size"] = config.vocabulary;
  if (config.family == "gpt2") {
    state("n_ctx", config.positions);
    return state("layer_norm_epsilon", config.final_norm.value().epsilon);
  }
  state("rms_norm_eps", config.final_norm.value().epsilon);
  state("max_position_embeddings", config.positions);
  add_routing_keys(text, config);

  if (attentions.empty() && config.blocks.front().find<LatentAttentionSpec>() != nullptr) {
    const Json parameters = rope_parameters(JsonFields(text, "config.json", ""));
    add_rope_keys(text, config.ropes.front(), parameters);
    state("rope_parameters", parameters);
  }
  if (attentions.empty() || config.ropes.empty()) return;
  if (config.family.starts_with("gemma4")) {
    for (const char* key : {"hidden_size_per_layer_input", "num_kv_shared_layers"}) {
      if (config.family == "gemma4_unified") state(key, 0);
    }
    // Its last block has no window.
    state("global_head_dim", attentions.back().head_size);
    return state("num_global_key_value_heads", attentions.back().kv_heads);
  }
  state("hidden_size", config.hidden);
  state("num_hidden_layers", config.block_count());
  state("num_attention_heads", attentions.front().heads);
  state("num_key_value_heads", attentions.front().kv_heads);
  state("head_dim", attentions.front().head_size);
  if (const auto* mlp = config.blocks.front().find<MlpSpec>()) state("intermediate_size", mlp->up.size);
  if (config.family == "qwen3_moe") {
    state("num_experts", text.value("num_local_experts", Json()));
    state("mlp_only_layers", Json::array());
  }
  if (is_qwen35(config)) return;
  if (!config.family.starts_with("gemma3")) {
    const JsonFields fields(text, "config.json", ""), by_kind = fields.within("rope_parameters");
    add_rope_keys(text, config.ropes.front(),
                  by_kind.has("full_attention") ? by_kind.at("full_attention") : rope_parameters(fields));
    if (config.family == "glm4_moe") {
      text["rope_scaling"] = nullptr;
      text["partial_rotary_factor"] = static_cast<double>(config.ropes.front().size) / attentions.front().head_size;
    }
    return;
  }
  const int64_t pattern = window_pattern(attentions);
  const Rope& global = config.ropes.at(attentions.at(pattern - 1).rope.value());
  text["sliding_window_pattern"] = pattern;
  text["rope_local_base_freq"] = config.ropes.at(attentions.front().rope.value()).theta;
  if (pattern > 1) text["sliding_window"] = attentions.front().window;
  const JsonFields by_kind = JsonFields(text, "config.json", "").within("rope_parameters");
  const Json parameters =
      by_kind.has("full_attention") ? by_kind.at("full_attention") : text.value("rope_scaling", Json());
  add_rope_keys(text, global, parameters.is_object() ? parameters : Json::object());
}

}  // namespace

std::string mlx_name(const Checkpoint& model, const TensorSpec& tensor) {
  const std::string name = tensor.storage.stack.count > 0 ? mlx_stack(tensor).name
                           : tensor.storage.name.empty()  ? tensor.name
                                                          : tensor.storage.name;
  const bool is_within = is_multimodal(model) || is_qwen35(model.config);
  for (const std::string_view prefix : {"model.language_model.", "model.", "transformer."}) {
    if (name.starts_with(prefix)) return (is_within ? "language_model.model." : "model.") + name.substr(prefix.size());
  }
  return is_within ? "language_model." + name : name;
}

std::map<std::string, double> mlx_gain_offsets(const ModelConfig& config) {
  if (!is_qwen35(config)) return {};
  std::map<std::string, double> offsets = {
      {config.final_norm.value().name + ".weight", config.final_norm.value().gain_offset}};
  for (const BlockSpec& block : config.blocks) {
    for (const NormSpec& norm : block.norms) offsets[norm.name + ".weight"] = norm.gain_offset;
  }
  return offsets;
}

void check_fits_mlx(const Checkpoint& source) {
  const auto family = mlx_families().find(source.config.family);
  if (family == mlx_families().end()) refuse("mlx-lm has no {} models: use another --format", source.config.family);
  if (const std::string obstacle = obstacle_of(source.config, family->second); !obstacle.empty())
    refuse("mlx cannot hold this model, as mlx-lm {}: use --format compressed-tensors", obstacle);
}

void remark_on_mlx(const ModelConfig& config) {
  int64_t window = 0;
  for (const AttentionSpec& attention : attentions_of(config)) window = std::max(window, attention.window);
  if (window > 0 && window < config.positions && !mlx_families().at(config.family).has_windows)
    note("mlx-lm may ignore this model's sliding window, and then differs from transformers beyond {} tokens", window);
  for (const Rope& rope : config.ropes) {
    if (rope.type == RopeType::yarn && !rope.has_usual_ramp)
      note("mlx-lm rounds the ends of this model's YaRN ramp to whole pairs, so it differs a little from transformers");
    if (rope.type == RopeType::longrope)
      note("mlx-lm takes the long factors of longrope at every length, so it differs from transformers up to {} tokens",
           rope.original_positions);
  }
}

Json mlx_config(const Checkpoint& source, const Scheme& scheme) {
  const ModelConfig& config = source.config;
  Json json = *source.json;
  if (is_qwen35(config) && !json.contains("text_config"))
    json = {{"model_type", has_experts(config) ? "qwen3_5_moe" : "qwen3_5"}, {"text_config", json}};
  complete_text_config(json.contains("text_config") ? json["text_config"] : json, config);
  json["tie_word_embeddings"] = config.tied;
  json["vocab_size"] = config.vocabulary;
  // A runtime that finds these would look for the towers' weights.
  for (const char* key : {"vision_config", "audio_config"}) json.erase(key);

  const auto describe = [&](int64_t bits) -> Json {
    return {{"group_size", scheme.grid.group_size}, {"bits", bits}, {"mode", "affine"}};
  };
  Json quantization = describe(scheme.grid.bits);
  for (const MatrixSpec& matrix : quantized_matrices(config, scheme.grid)) {
    const int64_t bits = scheme.grid.of(matrix.id).bits;
    const std::string name = mlx_name(source, weight_tensor(matrix));
    if (bits != scheme.grid.bits) quantization[name.substr(0, name.rfind('.'))] = describe(bits);
  }
  json["quantization"] = quantization;
  json["quantization_config"] = quantization;
  return json;
}

}  // namespace vqround
