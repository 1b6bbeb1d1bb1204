#include "export/gguf/architecture.h"

#include <array>

#include "base/errors.h"

namespace vqround {
namespace {

std::string architecture_name(const ModelConfig& config) {
  return config.family == "mistral" ? "llama" : config.family;
}

[[noreturn]] void refuse_architecture(std::string_view cause) {
  refuse("gguf cannot hold this model, as llama.cpp {}: use --format compressed-tensors", cause);
}

}  // namespace

void check_gguf_architecture(const ModelConfig& config) {
  const std::string name = architecture_name(config);
  if (name != "llama" && name != "qwen2" && name != "qwen3") refuse_architecture(strfmt("has no {} family", name));
  if (config.activation != Activation::silu) refuse_architecture("would use silu in place of its hidden_act");
  for (const int64_t window : config.attention_windows) {
    if (window > 0 && window < config.positions) {
      refuse_architecture(strfmt("would ignore its sliding_window of {} tokens", window));
    }
  }
  if (name != "llama" && config.rope->llama3) refuse_architecture(strfmt("has no llama3 rope for {}", name));
  if (name == "qwen3" && config.output_bias) refuse_architecture("has no attention_bias for qwen3");
  if (name == "qwen2" && config.heads * config.head_size != config.hidden) {
    refuse_architecture("has no head_dim for qwen2");
  }
}

GgufKeys architecture_keys(const ModelConfig& config) {
  const std::string name = architecture_name(config);
  // --force replaces only a file that has the second key near its start.
  GgufKeys keys = {{"general.architecture", name}, {"general.quantized_by", std::string("vqround")}};
  const auto add = [&](const char* key, const GgufValue& value) { keys.emplace_back(name + "." + key, value); };
  const auto add_size = [&](const char* key, int64_t size) { add(key, static_cast<uint32_t>(size)); };
  add_size("vocab_size", config.vocabulary);
  add_size("block_count", config.blocks);
  add_size("context_length", config.positions);
  add_size("embedding_length", config.hidden);
  add_size("feed_forward_length", config.intermediate);
  add_size("attention.head_count", config.heads);
  add_size("attention.head_count_kv", config.kv_heads);
  add_size("attention.key_length", config.head_size);
  add_size("attention.value_length", config.head_size);
  add("attention.layer_norm_rms_epsilon", static_cast<float>(config.norm_epsilon));
  add_size("rope.dimension_count", config.head_size);
  add("rope.freq_base", static_cast<float>(config.rope->theta));
  if (config.rope->factor != 1 && !config.rope->llama3) {
    add("rope.scaling.type", std::string("linear"));
    add("rope.scaling.factor", static_cast<float>(config.rope->factor));
  }
  return keys;
}

std::map<std::string, GgufModule> gguf_modules(const ModelConfig& config) {
  constexpr std::array<std::string_view, role_count> projections = {"attn_q",   "attn_k", "attn_v",  "attn_output",
                                                                    "ffn_gate", "ffn_up", "ffn_down"};
  const bool pairs_neighbours = architecture_name(config) == "llama";
  std::map<std::string, GgufModule> modules;
  modules[module_name(config, config.names.embedding)] = {"token_embd"};
  modules[module_name(config, config.names.final_norm)] = {"output_norm"};
  modules[std::string(head_module)] = {"output"};
  for (int64_t block = 0; block < config.blocks; ++block) {
    const auto in_block = [&](std::string_view module) { return strfmt("blk.{}.{}", block, module); };
    modules[module_name(config, block, config.names.attention_norm)] = {in_block("attn_norm")};
    modules[module_name(config, block, config.names.mlp_norm)] = {in_block("ffn_norm")};
    modules[module_name(config, block, "self_attn.q_norm")] = {in_block("attn_q_norm")};
    modules[module_name(config, block, "self_attn.k_norm")] = {in_block("attn_k_norm")};
    for (const MatrixSpec& layer : block_layers(config, block)) {
      const bool rotates = layer.id.role == Role::query || layer.id.role == Role::key;
      modules[layer.name] = {in_block(projections.at(static_cast<size_t>(layer.id.role))), rotates && pairs_neighbours};
    }
  }
  return modules;
}

std::vector<float> rope_divisors(const ModelConfig& config) {
  if (!config.rope->llama3) return {};
  const std::vector<double> plain = rope_frequencies({config.rope->theta, 1, std::nullopt}, config.head_size);
  const std::vector<double> scaled = rope_frequencies(*config.rope, config.head_size);
  std::vector<float> divisors(plain.size());
  for (size_t i = 0; i < plain.size(); ++i) divisors[i] = static_cast<float>(plain[i] / scaled[i]);
  return divisors;
}

}  // namespace vqround
