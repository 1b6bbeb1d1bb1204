// The mixers that work on each token by itself.

#include <ATen/ops/embedding.h>
#include <ATen/ops/gelu.h>
#include <ATen/ops/silu.h>

#include "kernels/activations.h"
#include "model/nn/mixers.h"

namespace vqround {

Tensor activate(Activation activation, const Tensor& x) {
  if (activation == Activation::relu) return x.relu();
  if (activation == Activation::relu_squared) return x.relu().square();
  if (activation == Activation::silu) return at::silu(x);
  if (activation == Activation::sigmoid) return x.sigmoid();
  return at::gelu(x, activation == Activation::gelu_tanh ? "tanh" : "none");
}

Tensor gated(Activation activation, const Tensor& gate, const Tensor& up, const GateBounds& bounds) {
  if (const double limit = bounds.limit; limit > 0) {
    const Tensor low_gate = gate.clamp_max(limit), low_up = up.clamp(-limit, limit);
    if (bounds.sharpness == 1 && bounds.up_offset == 0) return gated(activation, low_gate, low_up);
    return gated(activation, low_gate * bounds.sharpness, (low_up + bounds.up_offset) / bounds.sharpness);
  }
  return activation == Activation::silu ? silu_gate(gate, up) : activate(activation, gate) * up;
}

Mixed run_mixer(const MlpSpec& mlp, const MixerInputs& inputs) {
  const Tensor up = inputs[mlp.up];
  return {mlp.gate ? gated(mlp.activation, inputs[*mlp.gate], up, mlp.bounds) : activate(mlp.activation, up),
          inputs.state};
}

Mixed run_mixer(const TokenGateSpec& gate, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const int64_t hidden = block.config->hidden;
  const Tensor lane = lane_of(inputs.state.detach(), *block.config->token_lane);
  const Tensor projected = block.times(gate.projection, lane.narrow(2, 0, hidden));
  const Tensor looked_up = block.embedding->lookup(block.token_ids(inputs.state));
  const Tensor own =
      (block.norms[gate.norm](projected / std::sqrt(hidden)) + looked_up * std::sqrt(gate.gate.size)) / std::sqrt(2);
  return {gated(gate.activation, inputs[gate.gate], own), inputs.state};
}

}  // namespace vqround
