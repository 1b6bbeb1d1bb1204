#include "model/nn/recurrence.h"

#include <ATen/ops/constant_pad_nd.h>

#include "device/tf32.h"
#include "kernels/autograd.h"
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

DeltaOutputs in_full_precision(DeltaOutputs (*rule)(const DeltaInputs&), const DeltaInputs& inputs) {
  const bool was_in_tf32 = uses_tf32() && !inputs.key.is_cpu();
  const Tf32Products without_tf32(false);
  if (!was_in_tf32 || !c10::GradMode::is_enabled()) return rule(inputs);

  // The rule gets a graph of its own, so that its backward pass is one step of the outer graph.
  DeltaInputs own = inputs;
  std::vector<Tensor> operands;
  const auto gradients = std::make_shared<std::vector<Tensor>>();
  // All hang on this one leaf. As leaves themselves, they would stay in memory until the backward pass.
  const Tensor leaf = inputs.key.new_empty({}).requires_grad_();
  for (Tensor* part : {&own.query, &own.key, &own.value, &own.log_decay, &own.strength}) {
    const auto keep = [gradients, index = operands.size()](const Tensor& gradient) {
      gradients->at(index) = gradient;
      return std::vector{Tensor()};
    };
    operands.push_back(*part);
    *part = differentiable({leaf}, [&] { return part->detach(); }, keep);
  }
  gradients->resize(operands.size());
  const DeltaOutputs found = rule(own);
  const auto backward = [values = found.values, gradients](const Tensor& gradient) {
    const Tf32Products still_without(false);
    values.backward(gradient);
    return std::move(*gradients);
  };
  return {differentiable(operands, [&] { return found.values.detach(); }, backward), found.state.detach()};
}

Tensor in_chunks(const Tensor& x, int64_t size) {
  const int64_t tokens = x.size(2), chunks = ceil_div(tokens, size);
  const Tensor padded = chunks * size == tokens ? x : at::constant_pad_nd(x, {0, 0, 0, chunks * size - tokens});
  return padded.unflatten(2, {chunks, size}).permute({2, 0, 1, 3, 4}).contiguous().flatten(1, 2);
}

}  // namespace vqround
