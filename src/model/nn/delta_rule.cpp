#include "model/nn/delta_rule.h"

#include <ATen/ops/linalg_solve_triangular.h>

#include "model/nn/recurrence.h"

namespace vqround {

// Let S be the state before a chunk, and d(i, j) the decay from its token j to its token i. Token i adds key_i u_iᵀ to
// the state, where
//
//     u_i = strength_i (value_i − d(i, start) Sᵀ key_i − Σ_{j < i} d(i, j) (key_i · key_j) u_j).
//
// That is a triangular system for the chunk's u, whose matrix does not depend on S.

DeltaOutputs chunked_delta_rule(const DeltaInputs& inputs) {
  const int64_t tokens = inputs.key.size(2);
  const int64_t size = std::min(tokens, delta_chunk);
  const int64_t chunks = ceil_div(tokens, size);
  // The padding neither decays the state nor adds to it.
  const auto in_chunks = [&](const Tensor& x) { return vqround::in_chunks(x, size); };
  const Tensor query = in_chunks(inputs.query), key = in_chunks(inputs.key);
  const Tensor strength = in_chunks(inputs.strength.unsqueeze(3));
  // The sums can reach thousands, and their differences must still be exact.
  const Tensor sums = in_chunks(inputs.log_decay.unsqueeze(3)).to(at::kDouble).cumsum(2);
  const Tensor within = decay_of(sums - sums.mT()).tril();

  const Tensor coupling = key.matmul(key.mT()) * within * strength;
  const Tensor inverse = at::linalg_solve_triangular(coupling, strength.squeeze(3).diag_embed(), /*upper=*/false,
                                                     /*left=*/true, /*unitriangular=*/true);
  const std::vector<Tensor> queries = query.unbind(), keys = key.unbind(), values = in_chunks(inputs.value).unbind(),
                            inverses = inverse.unbind(), scores = (query.matmul(key.mT()) * within).unbind(),
                            from_start = decay_of(sums).unbind(),
                            to_end = decay_of(sums.narrow(2, size - 1, 1) - sums).unbind();

  Tensor state = inputs.state.flatten(0, 1);
  std::vector<Tensor> outputs;
  for (int64_t i = 0; i < chunks; ++i) {
    const Tensor updates = inverses[i].bmm(values[i].addcmul(keys[i].bmm(state), from_start[i], -1));
    outputs.push_back(scores[i].bmm(updates).addcmul(queries[i].bmm(state), from_start[i]));
    state = keys[i].mT().bmm(updates * to_end[i]).addcmul(state, from_start[i].narrow(1, size - 1, 1));
  }
  return {at::cat(outputs, 1).narrow(1, 0, tokens).unflatten(0, {inputs.key.size(0), -1}),
          state.view(inputs.state.sizes())};
}

// With a decay for each channel, d(i, j) lies within the product of two keys. So each key takes one factor of
// exp(sum_i − middle) × exp(middle − sum_j), where `sum` is that of the logarithms so far. In float64 neither factor
// overflows within a chunk, as long as no token's decay is below e^−20, which is zero to fp32.

DeltaOutputs chunked_channel_delta_rule(const DeltaInputs& inputs) {
  const int64_t tokens = inputs.key.size(2), size = std::min(tokens, channel_delta_chunk);
  const Tensor query = in_chunks(inputs.query, size), key = in_chunks(inputs.key, size);
  const Tensor strength = in_chunks(inputs.strength.unsqueeze(3), size);
  const Tensor sums = in_chunks(inputs.log_decay.clamp_min(-20), size).to(at::kDouble).cumsum(2);
  const Tensor factors = (sums - sums.narrow(2, size / 2, 1).detach()).exp();
  const Tensor earlier = (key / factors).mT();
  const auto within = [&](const Tensor& later) {
    constexpr double negligible = 1e-20;  // Smaller scores would make products denormal, which is slow.
    const Tensor scores = (later * factors).matmul(earlier).tril().to(at::kFloat);
    return scores.masked_fill(scores.detach().abs() < negligible, 0);
  };
  const Tensor inverse = at::linalg_solve_triangular(within(key) * strength, strength.squeeze(3).diag_embed(),
                                                     /*upper=*/false, /*left=*/true, /*unitriangular=*/true);
  const Tensor from_start = decay_of(sums);
  const std::vector<Tensor> queries = (query * from_start).unbind(), keys = (key * from_start).unbind(),
                            values = in_chunks(inputs.value, size).unbind(), inverses = inverse.unbind(),
                            scores = within(query).unbind(),
                            last_keys = (key * decay_of(sums.narrow(2, size - 1, 1) - sums)).mT().unbind(),
                            decays = from_start.narrow(2, size - 1, 1).mT().unbind();

  Tensor state = inputs.state.flatten(0, 1);
  std::vector<Tensor> outputs;
  for (size_t i = 0; i < queries.size(); ++i) {
    const Tensor updates = inverses[i].bmm(values[i].baddbmm(keys[i], state, 1, -1));
    outputs.push_back(scores[i].bmm(updates).baddbmm(queries[i], state));
    state = last_keys[i].bmm(updates).addcmul(state, decays[i]);
  }
  return {at::cat(outputs, 1).narrow(1, 0, tokens).unflatten(0, {inputs.key.size(0), -1}),
          state.view(inputs.state.sizes())};
}

DeltaOutputs recurrent_delta_rule(const DeltaInputs& inputs) {
  Tensor state = inputs.state;
  std::vector<Tensor> outputs;
  for (int64_t token = 0; token < inputs.key.size(2); ++token) {
    const auto row = [&](const Tensor& all) { return all.narrow(2, token, 1); };
    state = state * decay_of(row(inputs.log_decay)).reshape({state.size(0), state.size(1), -1, 1});
    const Tensor update = (row(inputs.value) - row(inputs.key).matmul(state)) * row(inputs.strength).unsqueeze(3);
    state = state.addcmul(row(inputs.key).mT(), update);
    outputs.push_back(row(inputs.query).matmul(state));
  }
  return {at::cat(outputs, 2), state};
}

}  // namespace vqround
