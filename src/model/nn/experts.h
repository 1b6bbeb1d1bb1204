#pragma once

#include "model/nn/block.h"

// The steps of a branch of experts. Tokens are rows here: `state` is [T, S], and `x` [T, D] is what the branch reads
// of it.

namespace vqround {

/// The router's choice for each token.
struct Routes {
  Tensor experts;  ///< [T, chosen], int64.
  Tensor weights;  ///< [T, chosen]. They take part in autograd.
  Tensor shared;   ///< [T, 1]: the weight of the shared expert, if there is one.
};

Routes route(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x);

/// The places of Routes::experts, flat, sorted by their experts.
struct Dispatch {
  Tensor places;                ///< [T × chosen], int64.
  std::vector<int64_t> counts;  ///< For each expert.
};

/// The host waits for the counts, as it must know which products to start.
Dispatch dispatch(const ExpertsSpec& experts, const Routes& routes);

/// What the routed experts read. As a rule that is `x`.
Tensor routed_input(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x,
                    ScalarType precision);

// These two take the tokens of the shared expert, or those of some routed ones from `first` on, which `counts` tells
// apart.

/// `x` times the matrix at `first`, or that of each token's expert. It leaves out their biases.
Tensor expert_product(const Block& block, int64_t first, const Tensor& x, const TokenCounts& counts,
                      ScalarType precision);

/// The input of the down matrices, from the experts' own input [T, D] and the router's `weights` [T, 1].
Tensor expert_values(const Block& block, const ExpertsSpec& experts, const ExpertSpec& first, const Tensor& input,
                     const Tensor& weights, const TokenCounts& counts, ScalarType precision);

struct ExpertOutputs {
  Tensor routed, shared;  ///< [T, D], before any norm. The second is undefined without a shared expert.
  Tensor sum;             ///< The branch's output.
};

/// Touches only the matrices of experts that were given a token.
ExpertOutputs run_experts(const Block& block, const ExpertsSpec& experts, const Tensor& state, const Tensor& x,
                          ScalarType precision);

}  // namespace vqround
