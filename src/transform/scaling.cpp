#include "transform/scaling.h"

namespace vqround {

ChannelScales neutral_scales(const ModelConfig& config, Device device) {
  ChannelScales scales = {{Role::output, at::zeros({config.kv_heads * config.head_size}, device)}};
  if (config.gated || config.activation == Activation::relu)
    scales[Role::down] = at::zeros({config.intermediate}, device);
  if (config.norm_first && config.norm_has_weights) {
    for (const Role role : {Role::value, Role::up}) scales[role] = at::zeros({config.hidden}, device);
  }
  return scales;
}

Block rescaled(const Block& block, const ChannelScales& scales) {
  const ModelConfig& config = *block.config;
  Block changed = block;
  const auto multiply = [&](Role role, const Tensor& factors) {
    changed[role].weight = float_linear(changed[role].weight->matrix() * factors);
  };
  for (const Half half : halves) {
    const std::vector<Role> readers = block.readers(half);
    const Role maker = readers.back();
    if (const auto input = scales.find(maker); input != scales.end()) {
      (half == Half::attention ? changed.attention_norm : changed.mlp_norm).log_factor = -input->second;
      for (const Role role : readers) multiply(role, input->second.exp());
    }
    if (const auto mixture = scales.find(Block::writer(half)); mixture != scales.end()) {
      Tensor factors = mixture->second.exp();
      multiply(maker, factors.reciprocal().unsqueeze(1));
      if (changed[maker].bias.defined()) changed[maker].bias = changed[maker].bias / factors;
      if (half == Half::attention) {  // Several heads read each head of values.
        factors = factors.view({config.kv_heads, 1, -1}).expand({-1, config.heads / config.kv_heads, -1}).flatten();
      }
      multiply(Block::writer(half), factors);
    }
  }
  return changed;
}

}  // namespace vqround
