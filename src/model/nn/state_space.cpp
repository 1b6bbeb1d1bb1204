#include "model/nn/state_space.h"

#include <ATen/ops/softplus.h>

#include "model/nn/recurrence.h"

namespace vqround {
namespace {

/// `x`, whose dimension `dim` counts groups of heads, with a copy for each of `heads` in all.
Tensor for_each_head(const Tensor& x, int64_t dim, int64_t heads) {
  std::vector<int64_t> shape(x.dim() + 1, -1);
  shape[dim + 1] = heads / x.size(dim);
  return x.unsqueeze(dim + 1).expand(shape).flatten(dim, dim + 1);
}

}  // namespace

DeltaOutputs chunked_state_space(const DeltaInputs& inputs) {
  const int64_t tokens = inputs.key.size(2), size = std::min(tokens, delta_chunk);
  const Tensor query = in_chunks(inputs.query, size), key = in_chunks(inputs.key, size);
  const Tensor value = in_chunks(inputs.value * inputs.strength.unsqueeze(3), size);
  const int64_t heads = value.size(1);
  // The sums can reach thousands, and their differences must still be exact.
  const Tensor sums = in_chunks(inputs.log_decay.unsqueeze(3), size).to(at::kDouble).cumsum(2);
  const Tensor scores = for_each_head(query.matmul(key.mT()), 1, heads) * decay_of(sums - sums.mT()).tril();
  const Tensor from_start = decay_of(sums);

  // What each chunk adds to the state does not depend on that state.
  const std::vector<Tensor> added =
      for_each_head(key, 1, heads).mT().matmul(value * decay_of(sums.narrow(2, size - 1, 1) - sums)).unbind();
  const std::vector<Tensor> decays = from_start.narrow(2, size - 1, 1).unbind();
  std::vector<Tensor> states = {inputs.state.flatten(0, 1)};
  for (size_t i = 0; i < added.size(); ++i) states.push_back(added[i].addcmul(states.back(), decays[i]));
  const Tensor last = states.back();
  states.pop_back();
  const Tensor outputs =
      scores.matmul(value).addcmul(for_each_head(query, 1, heads).matmul(at::stack(states)), from_start);
  return {outputs.transpose(0, 1).flatten(1, 2).narrow(1, 0, tokens).unflatten(0, {inputs.key.size(0), -1}),
          last.view(inputs.state.sizes())};
}

DeltaOutputs recurrent_state_space(const DeltaInputs& inputs) {
  const int64_t heads = inputs.value.size(1);
  Tensor state = inputs.state;
  std::vector<Tensor> outputs;
  for (int64_t token = 0; token < inputs.key.size(2); ++token) {
    const auto row = [&](const Tensor& all) { return for_each_head(all.narrow(2, token, 1), 1, heads); };
    state = (state * decay_of(row(inputs.log_decay)).unsqueeze(3))
                .addcmul(row(inputs.key).mT(), row(inputs.value) * row(inputs.strength).unsqueeze(3));
    outputs.push_back(row(inputs.query).matmul(state));
  }
  return {at::cat(outputs, 2), state};
}

Mixed run_mixer(const MambaSpec& mamba, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const Tensor& x = inputs.x;
  const std::vector<Tensor> before =
      state_before(inputs, {x.new_zeros({x.size(0), mamba.taps - 1, mamba.signals.size}),
                            x.new_zeros({x.size(0), mamba.heads, mamba.key_size, mamba.head_size})});
  const Tensor signals = at::cat({before[0], inputs[mamba.signals]}, 1);
  const Tensor sums = convolved(signals, block.constants[mamba.convolution]);
  if (mamba.convolution_bias) sums.add_(block.constant(*mamba.convolution_bias));
  const int64_t keys = mamba.groups * mamba.key_size;
  const std::vector<Tensor> parts = activate(mamba.activation, sums).split_with_sizes({mamba.gate.size, keys, keys}, 2);
  const auto heads = [](const Tensor& part, int64_t size) { return part.unflatten(2, {-1, size}).transpose(1, 2); };
  const Tensor step = at::softplus(inputs[mamba.step] + block.constant(mamba.step_bias));
  const Tensor value = heads(parts[0], mamba.head_size);

  const auto rule = runs_in_chunks(x) ? chunked_state_space : recurrent_state_space;
  const DeltaOutputs found =
      in_full_precision(rule, {.query = heads(parts[2], mamba.key_size),
                               .key = heads(parts[1], mamba.key_size),
                               .value = value,
                               .log_decay = (step * block.constant(mamba.log_rate).exp().neg()).mT(),
                               .strength = step.mT(),
                               .state = before[1]});
  keep_state(inputs, {signals.slice(1, x.size(1)), found.state});
  const Tensor values = found.values.addcmul(value, block.constant(mamba.skip).view({-1, 1, 1}));
  return {block.norms[mamba.norm](gated(Activation::silu, inputs[mamba.gate], values.transpose(1, 2).flatten(2))),
          inputs.state};
}

}  // namespace vqround
