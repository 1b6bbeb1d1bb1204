#include "model/nn/experts.h"

#include <ATen/ops/softplus.h>

#include <span>

#include "model/nn/mixers.h"
#include "model/nn/stacks.h"

namespace vqround {
namespace {

/// The bias [T, N] of the matrix at `first`, or of each token's expert.
Tensor expert_bias(const Block& block, int64_t first, const TokenCounts& counts) {
  if (counts.empty()) return block.matrices[first].bias;
  std::vector<Tensor> parts;
  parts.reserve(counts.size());
  for (int64_t index = first; const int64_t count : counts)
    parts.push_back(block.matrices[index++].bias.expand({count, -1}));
  return at::cat(parts);
}

Tensor scores_of(Scoring scoring, const Tensor& logits) {
  if (scoring == Scoring::softmax) return logits.softmax(1);
  return scoring == Scoring::sigmoid ? logits.sigmoid() : at::softplus(logits).sqrt();
}

/// The experts [T, chosen] with the best `scores` [T, experts].
Tensor best_experts(const Block& block, const ExpertsSpec& experts, Tensor scores) {
  const Routing& routing = experts.routing;
  if (routing.choice_bias) scores = scores + block.constant(*routing.choice_bias);
  if (routing.chosen_groups < routing.groups) {
    const Tensor grouped = scores.unflatten(1, {routing.groups, -1});
    const Tensor votes = std::get<0>(grouped.topk(routing.group_votes, 2)).sum(2);
    const Tensor best = std::get<1>(votes.topk(routing.chosen_groups, 1));
    scores = (grouped + votes.new_full(votes.sizes(), -INFINITY).scatter_(1, best, 0).unsqueeze(2)).flatten(1);
  }
  return std::get<1>(scores.topk(experts.chosen, 1));
}

/// The routed experts' weighted sum [T, D]. Rows are only ever permuted, so that no two threads of a GPU add to one
/// place, forward or backward.
Tensor routed_sum(const Block& block, const ExpertsSpec& experts, const Tensor& input, const Routes& routes,
                  ScalarType precision) {
  const auto [places, counts] = dispatch(experts, routes);
  const Tensor copies = input.unsqueeze(1).expand({-1, experts.chosen, -1}).flatten(0, 1);
  const ExpertSpec& first = experts.routed.front();
  const Tensor weights = routes.weights.reshape({-1, 1}).index_select(0, places);
  const Tensor values =
      expert_values(block, experts, first, copies.index_select(0, places), weights, counts, precision);
  Tensor outputs = expert_product(block, first.down, values, counts, precision);
  if (block.matrices[first.down].bias.defined())
    outputs = outputs.addcmul(expert_bias(block, first.down, counts), weights);
  return outputs.index_select(0, places.argsort()).unflatten(0, {-1, experts.chosen}).sum(1);
}

}  // namespace

Routes route(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x) {
  const auto constant = [&](int64_t index) { return block.constant(index); };
  const Routing& routing = experts.routing;
  const auto& own = experts.own_norms;
  const Tensor input = own ? block.norms[own->router_input](lane_of(state, residual_lane(*block.config))) *
                                 (constant(own->router_gain) / std::sqrt(x.size(1)))
                           : x;
  Tensor logits = input.mm(constant(experts.router).t());
  if (routing.logit_bias) logits = logits + constant(*routing.logit_bias);
  const Tensor scores = scores_of(routing.scoring, logits);

  Routes routes;
  routes.experts = routing.choice_of_token
                       ? block.constants[*routing.choice_of_token].index_select(0, block.token_ids(state))
                       : best_experts(block, experts, scores.detach());
  routes.weights = scores.gather(1, routes.experts);
  if (routing.normalizes) routes.weights = routes.weights / (routes.weights.sum(1, true) + 1e-20);
  if (routing.scale != 1) routes.weights = routes.weights * routing.scale;
  if (own) routes.weights = routes.weights * constant(own->expert_scales).take(routes.experts);
  if (experts.shared) {
    routes.shared =
        experts.shared_gate ? x.mm(constant(*experts.shared_gate).t()).sigmoid() : x.new_ones({x.size(0), 1});
  }
  return routes;
}

Dispatch dispatch(const ExpertsSpec& experts, const Routes& routes) {
  const Tensor chosen = routes.experts.flatten();
  Dispatch sorted = {chosen.argsort(/*stable=*/true, 0, /*descending=*/false),
                     std::vector<int64_t>(experts.routed.size())};
  const Tensor on_host = chosen.cpu().contiguous();
  for (const int64_t expert : std::span(on_host.const_data_ptr<int64_t>(), on_host.numel())) ++sorted.counts[expert];
  return sorted;
}

Tensor routed_input(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x,
                    ScalarType precision) {
  if (experts.own_norms)
    return block.norms[experts.own_norms->routed_input](lane_of(state, residual_lane(*block.config)));
  return experts.latent ? block.times(experts.latent->down, x, precision) : x;
}

Tensor expert_product(const Block& block, int64_t first, const Tensor& x, const TokenCounts& counts,
                      ScalarType precision) {
  return block.spec().matrices[first].expert() ? multiply_by_experts(block, first, x, counts, precision)
                                               : block.matrices[first].weight->forward(x, precision);
}

Tensor expert_values(const Block& block, const ExpertsSpec& experts, const ExpertSpec& first, const Tensor& input,
                     const Tensor& weights, const TokenCounts& counts, ScalarType precision) {
  const auto read = [&](int64_t matrix) {
    const Tensor y = expert_product(block, matrix, input, counts, precision);
    return block.matrices[matrix].bias.defined() ? y + expert_bias(block, matrix, counts) : y;
  };
  if (!first.gate) return activate(experts.activation, read(first.up)) * weights;
  return gated(experts.activation, read(*first.gate), read(first.up), experts.bounds) * weights;
}

ExpertOutputs run_experts(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x,
                          ScalarType precision) {
  const Routes routes = route(block, experts, state, x);
  ExpertOutputs outputs;
  outputs.routed = routed_sum(block, experts, routed_input(block, experts, state, x, precision), routes, precision);
  if (experts.latent) outputs.routed = block.times(experts.latent->up, outputs.routed, precision);
  outputs.sum = outputs.routed;
  if (!experts.shared) return outputs;

  const Tensor values = expert_values(block, experts, *experts.shared, x, routes.shared, {}, precision);
  outputs.shared = block.matrices[experts.shared->down](values, precision);
  const auto& own = experts.own_norms;
  outputs.sum = own ? block.norms[own->routed_output](outputs.routed) + block.norms[own->shared_output](outputs.shared)
                    : outputs.routed + outputs.shared;
  return outputs;
}

Mixed run_mixer(const ExpertsSpec& experts, const MixerInputs& inputs) {
  const Tensor sum =
      run_experts(inputs.block, experts, inputs.state.flatten(0, 1), inputs.x.flatten(0, 1), inputs.pass.precision).sum;
  return {sum.view(inputs.x.sizes()), inputs.state};
}

}  // namespace vqround
