#include "model/nn/recurrence.h"

#include <ATen/ops/constant_pad_nd.h>

#include "kernels/dispatch.h"

namespace vqround {

std::vector<Tensor> state_before(const MixerInputs& inputs, std::vector<Tensor> empty) {
  const Pass& pass = inputs.pass;
  TORCH_CHECK(!pass.sees.defined(), "no mask can hide tokens from a recurrence");
  return pass.cache != nullptr && pass.start > 0 ? pass.cache->states.at(&inputs.branch) : std::move(empty);
}

void keep_state(const MixerInputs& inputs, std::vector<Tensor> state) {
  if (inputs.pass.cache == nullptr) return;
  // A view would keep all of the pass's tokens alive.
  for (Tensor& part : state) part = part.storage().nbytes() > part.nbytes() ? part.clone() : part;
  inputs.pass.cache->states[&inputs.branch] = std::move(state);
}

Tensor convolved(const Tensor& signals, const Tensor& weight, int64_t spacing) {
  const Tensor taps = weight.squeeze(1).t().to(at::kFloat).contiguous();
  const int64_t tokens = signals.size(1) - (taps.size(0) - 1) * spacing;
  Tensor sum = signals.narrow(1, 0, tokens) * taps[0];
  for (int64_t tap = 1; tap < taps.size(0); ++tap)
    sum = sum.addcmul(signals.narrow(1, tap * spacing, tokens), taps[tap]);
  return sum;
}

bool runs_in_chunks(const Tensor& x) {
  // The chunks need no hand kernel, so a GPU takes them even where it runs the twins.
  return x.size(1) > 1 && !(x.is_cpu() && kernels_for(x) == Kernels::reference);
}

Tensor in_chunks(const Tensor& x, int64_t size) {
  const int64_t tokens = x.size(2), chunks = ceil_div(tokens, size);
  const Tensor padded = chunks * size == tokens ? x : at::constant_pad_nd(x, {0, 0, 0, chunks * size - tokens});
  return padded.unflatten(2, {chunks, size}).permute({2, 0, 1, 3, 4}).contiguous().flatten(1, 2);
}

}  // namespace vqround
