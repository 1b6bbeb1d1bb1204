#include "model/floats.h"

#include "model/stored.h"

namespace vqround {
namespace {

void replace_float(Tensor& tensor, const std::string& name, const Tensors& floats) {
  const auto found = floats.find(name);
  if (found != floats.end()) tensor = found->second.to(tensor.options(), /*non_blocking=*/false, /*copy=*/true);
}

void replace_floats(Block& block, Norm* final_norm, const Tensors& floats) {
  for (const auto& [module, norm] : stream_norms(block, final_norm)) {
    replace_float(norm->gain, module + ".weight", floats);
    replace_float(norm->bias, module + ".bias", floats);
  }
  for (const MatrixSpec& layer : block_layers(*block.config, block.index)) {
    replace_float(block[layer.id.role].bias, layer.name + ".bias", floats);
  }
}

}  // namespace

std::map<std::string, Norm*> stream_norms(Block& block, Norm* final_norm) {
  const ModelConfig& config = *block.config;
  if (!config.norm_has_weights) return {};
  std::map<std::string, Norm*> norms = {
      {module_name(config, block.index, config.names.attention_norm), &block.attention_norm},
      {module_name(config, block.index, config.names.mlp_norm), &block.mlp_norm}};
  if (final_norm != nullptr && config.final_norm && block.index + 1 == config.blocks) {
    norms[module_name(config, config.names.final_norm)] = final_norm;
  }
  return norms;
}

Tensors floats_of(const std::string& module, const Norm& norm, ScalarType type) {
  const auto folded = [&](const Tensor& tensor) {
    return (norm.log_factor.defined() ? tensor * norm.log_factor.exp() : tensor).detach().to(type).to(at::kFloat);
  };
  Tensors floats = {{module + ".weight", folded(norm.gain)}};
  if (norm.bias.defined()) floats[module + ".bias"] = folded(norm.bias);
  return floats;
}

Tensors floats_of(Block block, ScalarType type) {
  Tensors floats;
  for (const auto& [module, norm] : stream_norms(block)) floats.merge(floats_of(module, *norm, type));
  for (const MatrixSpec& layer : block_layers(*block.config, block.index)) {
    if (layer.has_bias) floats[layer.name + ".bias"] = block[layer.id.role].bias.detach().to(type).to(at::kFloat);
  }
  return floats;
}

Block with_floats(Block block, const Tensors& floats) {
  replace_floats(block, nullptr, floats);
  return block;
}

Decoder with_floats(Decoder model, const Tensors& floats) {
  for (Block& block : model.blocks) replace_floats(block, &model.final_norm, floats);
  return model;
}

Checkpoint with_floats(Checkpoint checkpoint, const Tensors& floats) {
  for (const auto& [name, values] : floats) {
    StoredTensor& stored = checkpoint.tensors.at(name);
    stored = as_stored(values.to(at::kCPU, scalar_type(stored.type)));
  }
  return checkpoint;
}

}  // namespace vqround
