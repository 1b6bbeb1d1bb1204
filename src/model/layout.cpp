#include "model/layout.h"

#include "base/strings.h"

namespace vqround {

std::string module_name(const ModelConfig& config, std::string_view module) {
  return strfmt("{}.{}", config.names.base, module);
}

std::string module_name(const ModelConfig& config, int64_t block, std::string_view module) {
  return strfmt("{}.{}.{}.{}", config.names.base, config.names.blocks, block, module);
}

std::string layer_name(const ModelConfig& config, MatrixId id) {
  return module_name(config, id.block, config.names.projections[static_cast<size_t>(id.role)]);
}

std::vector<MatrixSpec> block_layers(const ModelConfig& config, int64_t block) {
  std::vector<MatrixSpec> layers;
  const auto add = [&](Role role, int64_t outputs, int64_t inputs, bool has_bias) {
    layers.push_back({{block, role}, layer_name(config, {block, role}), outputs, inputs, has_bias});
  };
  add(Role::query, config.heads * config.head_size, config.hidden, config.qkv_bias);
  add(Role::key, config.kv_heads * config.head_size, config.hidden, config.qkv_bias);
  add(Role::value, config.kv_heads * config.head_size, config.hidden, config.qkv_bias);
  add(Role::output, config.hidden, config.heads * config.head_size, config.output_bias);
  if (config.gated) add(Role::gate, config.intermediate, config.hidden, config.mlp_bias);
  add(Role::up, config.intermediate, config.hidden, config.mlp_bias);
  add(Role::down, config.hidden, config.intermediate, config.mlp_bias);
  return layers;
}

std::vector<MatrixSpec> all_matrices(const ModelConfig& config) {
  std::vector<MatrixSpec> layers;
  for (int64_t block = 0; block < config.blocks; ++block) {
    for (MatrixSpec& layer : block_layers(config, block)) layers.push_back(std::move(layer));
  }
  return layers;
}

std::vector<TensorShape> float_tensors(const ModelConfig& config) {
  std::vector<TensorShape> tensors;
  const auto add_weight = [&](const std::string& module, std::vector<int64_t> shape) {
    tensors.push_back({module + ".weight", std::move(shape)});
  };
  const auto add_norm = [&](const std::string& module, int64_t size) {
    if (!config.norm_has_weights) return;
    add_weight(module, {size});
    if (config.norm == NormKind::layer) tensors.push_back({module + ".bias", {size}});
  };
  add_weight(module_name(config, config.names.embedding), {config.vocabulary, config.embedding});
  if (!config.rope)
    add_weight(module_name(config, "embed_positions"), {config.positions + unused_positions, config.hidden});
  if (config.embedding != config.hidden) {
    add_weight(module_name(config, "project_in"), {config.hidden, config.embedding});
    add_weight(module_name(config, "project_out"), {config.embedding, config.hidden});
  }
  for (int64_t block = 0; block < config.blocks; ++block) {
    add_norm(module_name(config, block, config.names.attention_norm), config.hidden);
    add_norm(module_name(config, block, config.names.mlp_norm), config.hidden);
    if (config.qk_norm) {
      add_norm(module_name(config, block, "self_attn.q_norm"), config.head_size);
      add_norm(module_name(config, block, "self_attn.k_norm"), config.head_size);
    }
    for (const MatrixSpec& layer : block_layers(config, block)) {
      if (layer.has_bias) tensors.push_back({layer.name + ".bias", {layer.outputs}});
    }
  }
  if (config.final_norm) add_norm(module_name(config, config.names.final_norm), config.hidden);
  if (!config.tied) add_weight(std::string(head_module), {config.vocabulary, config.embedding});
  return tensors;
}

}  // namespace vqround
