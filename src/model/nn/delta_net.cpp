#include <ATen/ops/softplus.h>

#include "model/nn/delta_rule.h"
#include "model/nn/head_tiling.h"
#include "model/nn/recurrence.h"

namespace vqround {
namespace {

/// Queries or keys [B, T, heads × size] as vectors of `length`, [B, heads × copies, T, size].
Tensor unit_heads(const Tensor& x, int64_t size, int64_t copies, double length) {
  const Tensor heads = x.unflatten(2, {-1, 1, size});
  const Tensor unit = heads * ((heads.square().sum(4, true) + 1e-6).rsqrt() * length);
  return unit.expand({-1, -1, -1, copies, -1}).flatten(2, 3).transpose(1, 2);
}

}  // namespace

Mixed run_mixer(const DeltaNetSpec& net, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const Tensor& x = inputs.x;
  // The last tokens' signals, and the recurrence's state.
  const std::vector<Tensor> before =
      state_before(inputs, {x.new_zeros({x.size(0), net.taps - 1, net.signals.size}),
                            x.new_zeros({x.size(0), net.value_heads, net.key_size, net.value_size})});
  const Tensor signals = at::cat({before[0], inputs[net.signals]}, 1);
  const int64_t keys = net.key_heads * net.key_size, copies = net.value_heads / net.key_heads;
  const std::vector<Tensor> parts = activate(net.activation, convolved(signals, block.constants[net.convolution]))
                                        .split_with_sizes({keys, keys, net.gate.size}, 2);
  const Tensor log_decay =
      at::softplus(inputs.read_by(net.step) + block.constant(net.step_bias)) * block.constant(net.log_rate).exp().neg();

  const auto rule = runs_in_chunks(x) ? chunked_delta_rule : recurrent_delta_rule;
  const DeltaOutputs found =
      in_full_precision(rule, {.query = unit_heads(parts[0], net.key_size, copies, 1 / std::sqrt(net.key_size)),
                               .key = unit_heads(parts[1], net.key_size, copies, 1),
                               .value = parts[2].unflatten(2, {-1, net.value_size}).transpose(1, 2),
                               .log_decay = log_decay.mT(),
                               .strength = inputs.read_by(net.strength).sigmoid().mT(),
                               .state = before[1]});
  keep_state(inputs, {signals.slice(1, x.size(1)), found.state});

  const Tensor values =
      gated(net.gate_activation, inputs[net.gate], block.norms[net.norm](found.values.transpose(1, 2)).flatten(2));
  const HeadTiling& order = block.spec().matrices[inputs.branch.writer.value()].gguf.tiled_columns;
  return {block.config->has_gguf_columns ? tiled(values, 2, order) : values, inputs.state};
}

Mixed run_mixer(const ChannelDeltaNetSpec& net, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const Tensor& x = inputs.x;
  const int64_t size = net.head_size;
  const Tensor no_signals = x.new_zeros({x.size(0), net.taps - 1, net.heads * size});
  std::vector<Tensor> state =
      state_before(inputs, {no_signals, no_signals, no_signals, x.new_zeros({x.size(0), net.heads, size, size})});
  std::array<Tensor, 3> parts;
  for (size_t i = 0; i < parts.size(); ++i) {
    const Tensor signals = at::cat({state[i], inputs[net.signals[i]]}, 1);
    parts[i] = activate(net.activation, convolved(signals, block.constants[net.convolutions[i]]));
    state[i] = signals.slice(1, x.size(1));
  }
  const Tensor step = (block.times(net.step_up, inputs.read_by(net.step_down)) + block.constant(net.step_bias))
                          .unflatten(2, {-1, size});
  const Tensor rate = block.constant(net.log_rate).exp().unsqueeze(1);
  const Tensor log_decay =
      net.least_log_decay < 0 ? (step * rate).sigmoid() * net.least_log_decay : at::softplus(step) * rate.neg();

  const auto rule = runs_in_chunks(x) ? chunked_channel_delta_rule : recurrent_delta_rule;
  const DeltaOutputs found = in_full_precision(rule, {.query = unit_heads(parts[0], size, 1, 1 / std::sqrt(size)),
                                                      .key = unit_heads(parts[1], size, 1, 1),
                                                      .value = parts[2].unflatten(2, {-1, size}).transpose(1, 2),
                                                      .log_decay = log_decay.transpose(1, 2),
                                                      .strength = inputs.read_by(net.strength).sigmoid().mT(),
                                                      .state = state[3]});
  state[3] = found.state;
  keep_state(inputs, std::move(state));
  const Tensor gate = block.times(net.gate_up, inputs.read_by(net.gate_down));
  return {gated(Activation::sigmoid, gate, block.norms[net.norm](found.values.transpose(1, 2)).flatten(2)),
          inputs.state};
}

}  // namespace vqround
