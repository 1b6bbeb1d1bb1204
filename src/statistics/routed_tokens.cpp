#include "statistics/routed_tokens.h"

#include <ATen/ops/tensor.h>

#include <numeric>

#include "kernels/products.h"
#include "statistics/balance.h"

namespace vqround {
namespace {

/// The factors [T, 1] on the errors of the routed experts' outputs, and on those of the shared one's.
struct ExpertBalances {
  Tensor routed, shared;
};

ExpertBalances expert_balances(const Block& block, const BranchSpec& branch, const Tensor& stream,
                               ScalarType precision) {
  const ExpertsSpec& experts = *branch.experts();
  const ExpertOutputs outputs = run_experts(block, experts, stream, block.read(branch, stream), precision);
  const Tensor factor = token_balance(block.add(branch, stream, outputs.sum));
  if (!experts.own_norms) return {factor, factor};
  return {factor * token_balance(outputs.routed), factor * token_balance(outputs.shared)};
}

RoutedBatch routed_batch(const ExpertsSpec& experts, const Routes& seen, const Routes& exact,
                         const ExpertBalances& balances) {
  const Tensor matches = (seen.experts.unsqueeze(2) == exact.experts.unsqueeze(1)).to(at::kFloat);
  Tensor squares = seen.weights.square().sum(1, true).clamp_min(1e-30);
  if (experts.shared) squares += seen.shared.square();
  const Tensor values = at::stack({seen.weights, (matches * exact.weights.unsqueeze(1)).sum(2), matches.sum(2),
                                   seen.weights.square() / squares, balances.routed.expand_as(seen.weights)},
                                  2);
  const auto [places, counts] = dispatch(experts, seen);
  RoutedBatch batch = {places.div(experts.chosen, "floor"), values.flatten(0, 1).index_select(0, places), {0}};
  std::partial_sum(counts.begin(), counts.end(), std::back_inserter(batch.starts));
  if (!experts.shared) return batch;

  const Tensor of_shared = at::cat(
      {seen.shared, exact.shared, squares.new_ones(squares.sizes()), seen.shared.square() / squares, balances.shared},
      1);
  batch.tokens = at::cat({batch.tokens, at::arange(squares.size(0), places.options())});
  batch.values = at::cat({batch.values, of_shared});
  batch.starts.push_back(batch.tokens.size(0));
  return batch;
}

}  // namespace

Tensor stream_rows(const Block& block, const Tensor& state) {
  return lane_of(state, residual_lane(*block.config)).flatten(0, 1);
}

Visits visits_of(const Tensor& values) {
  const std::vector<Tensor> columns = values.split(1, 1);
  return {columns[0], columns[1], columns[2], columns[3], columns[4]};
}

RoutedTokens route_tokens(HiddenStates& states, const Block& block, const BranchSpec& branch, bool is_balanced,
                          bool follows_drift) {
  const ExpertsSpec& experts = *branch.experts();
  const ProcessGroup& processes = states.processes();
  const Device device = processes.device();
  const int64_t hidden = block.spec().matrices[experts.routed.front().up].inputs;
  const int64_t tokens = states.windows() * states.pass().positions.size(0);
  const int64_t wanted = sampled_tokens(block.spec().matrices[experts.routed.front().down].inputs);
  // An odd spacing meets every position of the windows, whose length is as a rule a power of two.
  const int64_t spacing = ceil_div(tokens, wanted) | 1;

  RoutedTokens routed;
  routed.gram = at::zeros({hidden, hidden}, device);
  std::vector<Tensor> sample = {at::empty({0, hidden}, device)}, sample_balances = {at::empty({0, 1}, device)};
  std::vector<int64_t> counts(experts.routed.size());
  const Tensor squared_weights = at::zeros({1}, device);
  int64_t passed = 0;
  states.update([&](int64_t, const HiddenBatch& batch) {
    const Tensor stream = seen_state(batch).flatten(0, 1);
    const Tensor exact_stream = batch.exact.defined() ? batch.exact.flatten(0, 1) : stream;
    const auto routes_of = [&](const Tensor& rows) { return route(block, experts, rows, block.read(branch, rows)); };
    const Routes seen = routes_of(stream);
    const Tensor ones = stream.new_ones({stream.size(0), 1});
    const ExpertBalances balances = is_balanced ? expert_balances(block, branch, exact_stream, states.pass().precision)
                                                : ExpertBalances{ones, ones};
    const RoutedBatch& visits = routed.batches.emplace_back(
        routed_batch(experts, seen, follows_drift ? routes_of(exact_stream) : seen, balances));
    for (size_t expert = 0; expert < counts.size(); ++expert)
      counts[expert] += visits.starts[expert + 1] - visits.starts[expert];
    squared_weights.add_(seen.weights.square().sum());

    const Tensor input = routed_input(block, experts, stream, block.read(branch, stream), states.pass().precision);
    add_upper_gram(routed.gram, input, states.pass().precision);
    const int64_t first = spacing - 1 - (passed + spacing / 2) % spacing;
    sample.push_back(input.slice(0, first, {}, spacing).clone());
    sample_balances.push_back(balances.routed.slice(0, first, {}, spacing).clone());
    passed += stream.size(0);
  });
  routed.sample = at::cat(sample);

  counts.push_back(routed.sample.size(0));
  const Tensor totals = at::tensor(counts).to(at::kDouble);
  processes.sum({totals});
  processes.sum({squared_weights});
  for (int64_t expert = 0; expert < std::ssize(experts.routed); ++expert)
    routed.counts.push_back(totals[expert].item<int64_t>());
  const double mean_square = squared_weights.item<double>() / static_cast<double>(tokens * experts.chosen);
  routed.gram_weight = mean_square / static_cast<double>(tokens);
  routed.sample_weights = at::cat(sample_balances) * std::sqrt(mean_square / std::max(totals[-1].item<double>(), 1.0));
  return routed;
}

}  // namespace vqround
