#include "model/nn/block.h"

#include <ATen/ops/layer_norm.h>

#include "device/transfer.h"
#include "kernels/activations.h"
#include "model/nn/mixers.h"
#include "model/nn/stacks.h"
#include "model/nn/streams.h"

namespace vqround {

Tensor Norm::operator()(const Tensor& x) const {
  if (spec.groups > 1) {
    const Tensor runs = x.unflatten(-1, {spec.groups, -1});
    return vqround::rms_norm(runs, gain.new_ones({runs.size(-1)}), spec.epsilon).flatten(-2) * gain;
  }
  const Tensor y = spec.kind == NormKind::rms ? vqround::rms_norm(x, gain, spec.epsilon)
                                              : at::layer_norm(x, {x.size(-1)}, gain, bias, spec.epsilon);
  return log_factor.defined() ? y * log_factor.exp() : y;
}

Norm Norm::to(Device device) const {
  return {spec, upload(gain, device), upload(bias, device), upload(log_factor, device)};
}

Tensor Projection::operator()(const Tensor& x, ScalarType precision) const {
  const Tensor y = weight->forward(x, precision);
  return bias.defined() ? y + bias : y;
}

Projection Projection::to(Device device) const { return {weight ? weight->to(device) : nullptr, upload(bias, device)}; }

Tensor Block::token_ids(const Tensor& state) const {
  return lane_of(state.detach(), config->token_lane.value()).select(-1, -1).to(at::kLong);
}

Tensor Block::forward(Tensor state, const Pass& pass) const {
  for (const BranchSpec& branch : spec().branches) state = forward(branch, state, pass);
  return state;
}

Tensor Block::forward(const BranchSpec& branch, const Tensor& state, const Pass& pass) const {
  const Mixed mixed = mix(branch, read(branch, state), state, pass);
  return settle(branch, mixed.state, add(branch, mixed.state, write(branch, mixed.values, pass)));
}

Tensor Block::read(const BranchSpec& branch, const Tensor& state) const {
  Tensor stream = lane_of(state, residual_lane(*config));
  if (branch.join) stream = read_streams(*this, *branch.join, stream);
  return branch.input_norm ? norms[*branch.input_norm](stream) : stream;
}

Tensor Block::read_inner(const InnerGroup& group, const Tensor& x, const Pass& pass) const {
  const auto& [reader, first, size] = group.source;
  return norms[group.norm](lane_of(matrices[reader](x, pass.precision), {first, size}));
}

Mixed Block::mix(const BranchSpec& branch, const Tensor& x, const Tensor& state, const Pass& pass) const {
  MixerInputs inputs = {*this, branch, {}, {}, x, state, pass};
  for (const int64_t reader : branch.readers) inputs.outputs[reader] = matrices[reader](x, pass.precision);
  for (const InnerGroup& group : branch.inner) {
    const Tensor& input = inputs.inner.emplace_back(norms[group.norm](inputs[group.source]));
    for (const int64_t matrix : group.matrices) inputs.outputs[matrix] = matrices[matrix](input, pass.precision);
  }
  return std::visit([&](const auto& mixer) { return run_mixer(mixer, inputs); }, branch.mixer);
}

Tensor Block::write(const BranchSpec& branch, const Tensor& mixed, const Pass& pass) const {
  return branch.writer ? matrices[*branch.writer](mixed, pass.precision) : mixed;
}

Tensor Block::add(const BranchSpec& branch, const Tensor& state, const Tensor& written) const {
  const Tensor stream = lane_of(state, residual_lane(*config));
  const Tensor output = branch.output_norm ? norms[*branch.output_norm](written) : written;
  return branch.join ? add_to_streams(*this, *branch.join, stream, output) : stream.add(output, branch.output_scale);
}

Tensor Block::settle(const BranchSpec& branch, const Tensor& state, const Tensor& sum) const {
  const Tensor normal = branch.sum_norm ? norms[*branch.sum_norm](sum) : sum;
  return with_lane(state, residual_lane(*config),
                   branch.multiplier ? normal * constants[*branch.multiplier].to(at::kFloat) : normal);
}

Block Block::to(Device device) const {
  Block copy = *this;
  for (Norm& norm : copy.norms) norm = norm.to(device);
  for (Projection& projection : copy.matrices) projection.bias = upload(projection.bias, device);
  const std::vector<MatrixRun> runs = matrix_runs(*this, 0, std::ssize(matrices));
  for (auto run = runs.begin(); run != runs.end(); ++run) {
    // Experts that are apart become a stack on their way to a GPU. A CPU takes them one by one in any case.
    const MatrixSpec& matrix = spec().matrices[run->first];
    std::shared_ptr<const Linear> stack;
    const int64_t count = matrix.storage.stack.count;
    if (!device.is_cpu() && matrix.expert() == 0 && std::ssize(matrix_runs(*this, run->first, count)) == count) {
      std::vector<const Linear*> parts(count);
      std::ranges::transform(run, run + count, parts.begin(), [](const MatrixRun& one) { return one.weight.get(); });
      stack = run->weight->stacked(parts, device);
    }
    set_weights(copy, run->first, stack ? stack : run->weight->to(device));
    if (stack) run += count - 1;
  }
  for (Tensor& constant : copy.constants) constant = upload(constant, device);
  if (embedding) copy.embedding = embedding->to(device);
  return copy;
}

Tensor lane_of(const Tensor& state, Lane lane) {
  return lane.size == state.size(-1) ? state : state.narrow(-1, lane.first, lane.size);
}

Tensor with_lane(const Tensor& state, Lane lane, const Tensor& values) {
  if (lane.size == state.size(-1)) return values;
  return at::cat({state.slice(-1, 0, lane.first), values, state.slice(-1, lane.first + lane.size)}, -1);
}

}  // namespace vqround
