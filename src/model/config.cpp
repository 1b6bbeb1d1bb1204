#include "model/config.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>
#include <numbers>

#include "base/errors.h"

namespace vqround {
namespace {

/// Typed access to one JSON object. A null counts as absent; a value of the wrong type is refused.
class Fields {
 public:
  Fields(const Json& json, std::string_view origin) : json_(json), origin_(origin) {
    if (!json.is_object()) refuse("{} is not a model's config: it should hold a JSON object", origin);
  }

  bool has(const char* key) const { return json_.contains(key) && !json_[key].is_null(); }
  bool is_null(const char* key) const { return json_.contains(key) && json_[key].is_null(); }
  const Json& at(const char* key) const { return json_[key]; }
  std::string_view origin() const { return origin_; }

  int64_t size(const char* key, std::optional<int64_t> fallback = {}, int64_t least = 1, int64_t most = 1 << 24) const {
    if (!has(key)) return required(key, fallback);
    const double value = at(key).is_number() ? at(key).get<double>() : -1;
    if (value < least || value > most || value != std::floor(value)) {
      wrong(key, strfmt("a whole number from {} to {}", least, most));
    }
    return static_cast<int64_t>(value);
  }

  double number(const char* key, std::optional<double> fallback = {}) const {
    if (!has(key)) return required(key, fallback);
    if (!at(key).is_number() || !(at(key).get<double>() > 0)) wrong(key, "a positive number");
    return at(key);
  }

  bool flag(const char* key, bool fallback) const {
    if (has(key) && !at(key).is_boolean()) wrong(key, "true or false");
    return has(key) ? at(key).get<bool>() : fallback;
  }

  std::string text(const char* key, const std::optional<std::string>& fallback = {}) const {
    if (!has(key)) return required(key, fallback);
    if (!at(key).is_string()) wrong(key, "a string");
    return at(key);
  }

  [[noreturn]] void wrong(const char* key, std::string_view allowed) const {
    refuse("{}: \"{}\" is {}, but must be {}", origin_, key,
           quote(at(key).is_string() ? at(key).get<std::string>() : json_line(at(key))), allowed);
  }

 private:
  template <class T>
  T required(const char* key, const std::optional<T>& fallback) const {
    if (!fallback) refuse("{} has no \"{}\": use the config.json that came with the weights", origin_, key);
    return *fallback;
  }

  const Json& json_;
  std::string_view origin_;
};

Activation read_activation(const Fields& fields, const char* key, const std::string& fallback) {
  const std::string name = fields.text(key, fallback);
  if (name == "silu" || name == "swish") return Activation::silu;
  if (name == "relu") return Activation::relu;
  if (name == "gelu") return Activation::gelu;
  fields.wrong(key, "a supported activation: silu, relu or gelu");
}

Rope read_rope(const Fields& fields, int64_t positions) {
  // transformers 5 keeps everything in rope_parameters; earlier versions have rope_theta and rope_scaling.
  const char* section = fields.has("rope_scaling") ? "rope_scaling" : "rope_parameters";
  Rope rope;
  rope.theta = fields.number("rope_theta", rope.theta);
  for (const char* key : {"rope_parameters", "rope_scaling"}) {
    if (!fields.has(key)) continue;
    if (!fields.at(key).is_object()) fields.wrong(key, "an object");
    const Fields inner(fields.at(key), fields.origin());
    rope.theta = inner.number("rope_theta", rope.theta);
    if (inner.number("partial_rotary_factor", 1) != 1) inner.wrong("partial_rotary_factor", "1");
  }
  if (fields.number("partial_rotary_factor", 1) != 1) fields.wrong("partial_rotary_factor", "1");
  if (!fields.has(section)) return rope;

  const Fields scaling(fields.at(section), fields.origin());
  const char* type_key = scaling.has("rope_type") ? "rope_type" : "type";
  const std::string type = scaling.text(type_key, "default");
  if (type == "default") return rope;
  if (type != "linear" && type != "llama3") scaling.wrong(type_key, "a supported rope type: default, linear or llama3");
  rope.factor = scaling.number("factor");
  if (type == "llama3") {
    rope.llama3 = {scaling.number("low_freq_factor"), scaling.number("high_freq_factor"),
                   scaling.size("original_max_position_embeddings", positions)};
  }
  return rope;
}

void read_opt(const Fields& fields, ModelConfig& config) {
  config.embedding = fields.size("word_embed_proj_dim", config.hidden);
  config.intermediate = fields.size("ffn_dim");
  config.kv_heads = config.heads;
  config.head_size = config.hidden / config.heads;
  if (config.hidden % config.heads != 0) fields.wrong("num_attention_heads", "a divisor of hidden_size");
  config.positions = fields.size("max_position_embeddings", 2048);
  config.norm = NormKind::layer;
  config.norm_has_weights = fields.flag("layer_norm_elementwise_affine", true);
  config.norm_first = fields.flag("do_layer_norm_before", true);
  config.final_norm = config.norm_first && !fields.flag("_remove_final_layer_norm", false);
  config.activation = read_activation(fields, "activation_function", "relu");
  config.gated = false;
  config.qkv_bias = config.output_bias = config.mlp_bias = fields.flag("enable_bias", true);
  config.tied = fields.flag("tie_word_embeddings", true);
}

/// What Llama shares with its descendants, whose defaults for absent keys differ.
void read_llama_layout(const Fields& fields, ModelConfig& config, int64_t kv_heads, int64_t head_size,
                       int64_t positions) {
  config.embedding = config.hidden;
  config.intermediate = fields.size("intermediate_size");
  config.kv_heads = fields.size("num_key_value_heads", fields.is_null("num_key_value_heads") ? config.heads : kv_heads);
  config.head_size = fields.size("head_dim", head_size, 2, 1 << 12);
  if (config.heads % config.kv_heads != 0 || config.head_size % 2 != 0 || config.head_size == 0) {
    refuse(
        "{}: {} heads of size {} with {} key-value heads make no model: use the config.json that came with the weights",
        fields.origin(), config.heads, config.head_size, config.kv_heads);
  }
  config.positions = fields.size("max_position_embeddings", fields.size("max_sequence_length", positions));
  config.norm_epsilon = fields.number("rms_norm_eps", 1e-6);
  config.rope = read_rope(fields, config.positions);
  config.activation = read_activation(fields, "hidden_act", "silu");
  config.tied = fields.flag("tie_word_embeddings", false);
}

int64_t read_window(const Fields& fields) {
  return fields.is_null("sliding_window") ? 0 : fields.size("sliding_window", 4096);
}

void read_qwen_windows(const Fields& fields, ModelConfig& config) {
  if (!fields.flag("use_sliding_window", false)) return;
  const bool listed = fields.has("layer_types");
  if (listed && (!fields.at("layer_types").is_array() || std::ssize(fields.at("layer_types")) != config.blocks)) {
    fields.wrong("layer_types", "a list with one entry for each layer");
  }
  for (int64_t block = 0; block < config.blocks; ++block) {
    const bool slides = listed ? fields.at("layer_types")[block] == "sliding_attention"
                               : block >= fields.size("max_window_layers", 28, 0);
    if (slides) config.attention_windows[block] = read_window(fields);
  }
}

void read_llama(const Fields& fields, ModelConfig& config) {
  read_llama_layout(fields, config, config.heads, config.hidden / config.heads, 2048);
  config.qkv_bias = config.output_bias = fields.flag("attention_bias", false);
  config.mlp_bias = fields.flag("mlp_bias", false);
}

void read_mistral(const Fields& fields, ModelConfig& config) {
  read_llama_layout(fields, config, 8, config.hidden / config.heads, 131072);
  std::ranges::fill(config.attention_windows, read_window(fields));
}

void read_qwen2(const Fields& fields, ModelConfig& config) {
  read_llama_layout(fields, config, 32, config.hidden / config.heads, 32768);
  config.qkv_bias = true;
  read_qwen_windows(fields, config);
}

void read_qwen3(const Fields& fields, ModelConfig& config) {
  read_llama_layout(fields, config, 32, 128, 32768);
  config.qkv_bias = config.output_bias = fields.flag("attention_bias", false);
  config.qk_norm = true;
  read_qwen_windows(fields, config);
}

constexpr ModuleNames llama_names = {
    .base = "model",
    .embedding = "embed_tokens",
    .final_norm = "norm",
    .blocks = "layers",
    .attention_norm = "input_layernorm",
    .mlp_norm = "post_attention_layernorm",
    .projections = {"self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj", "self_attn.o_proj", "mlp.gate_proj",
                    "mlp.up_proj", "mlp.down_proj"}};

constexpr ModuleNames opt_names = {.base = "model.decoder",
                                   .embedding = "embed_tokens",
                                   .final_norm = "final_layer_norm",
                                   .blocks = "layers",
                                   .attention_norm = "self_attn_layer_norm",
                                   .mlp_norm = "final_layer_norm",
                                   .projections = {"self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj",
                                                   "self_attn.out_proj", "", "fc1", "fc2"}};

struct Family {
  std::string_view type;
  const ModuleNames& names;
  void (*read)(const Fields&, ModelConfig&);
};

constexpr std::array families = {Family{"llama", llama_names, read_llama}, Family{"mistral", llama_names, read_mistral},
                                 Family{"opt", opt_names, read_opt}, Family{"qwen2", llama_names, read_qwen2},
                                 Family{"qwen3", llama_names, read_qwen3}};

}  // namespace

ModelConfig parse_config(const Json& json, std::string_view origin) {
  const Fields fields(json, origin);
  ModelConfig config;
  config.family = fields.text("model_type");
  const auto* family = std::ranges::find(families, config.family, &Family::type);
  if (family == families.end()) {
    std::vector<std::string> types;
    types.reserve(families.size());
    for (const Family& known : families) types.emplace_back(known.type);
    fields.wrong("model_type", "a supported architecture: " + join(types));
  }
  config.names = family->names;
  config.vocabulary = fields.size("vocab_size");
  config.hidden = fields.size("hidden_size", {}, 1, 1 << 20);
  config.blocks = fields.size("num_hidden_layers", {}, 1, 4096);
  config.heads = fields.size("num_attention_heads", {}, 1, 4096);
  config.attention_windows.assign(config.blocks, 0);
  family->read(fields, config);
  return config;
}

std::vector<double> rope_frequencies(const Rope& rope, int64_t head_size) {
  std::vector<double> frequencies;
  for (int64_t i = 0; i < head_size; i += 2) {
    const double plain = std::pow(rope.theta, -static_cast<double>(i) / static_cast<double>(head_size));
    double kept = 0;  // The share of the frequency that is not slowed.
    if (rope.llama3) {
      const auto [low, high, positions] = *rope.llama3;
      const double turns = static_cast<double>(positions) * plain / (2 * std::numbers::pi);
      kept = turns >= high ? 1 : std::max(0.0, (turns - low) / (high - low));
    }
    frequencies.push_back(plain * (kept + (1 - kept) / rope.factor));
  }
  return frequencies;
}

}  // namespace vqround
