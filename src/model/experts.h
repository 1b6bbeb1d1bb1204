#pragma once

#include "model/block.h"

// The steps of a branch of experts. Tokens are rows here: `stream` is the residual stream [T, D], and `x` is what the
// branch's input norm makes of it.

namespace vqround {

/// The router's choice for each token.
struct Routes {
  Tensor experts;  ///< [T, chosen], int64.
  Tensor weights;  ///< [T, chosen]. They take part in autograd.
  Tensor shared;   ///< [T, 1]: the weight of the shared expert, if there is one.
};

Routes route(const Block& block, const ExpertsSpec& experts, const Tensor& stream, const Tensor& x);

/// The places of Routes::experts, flat, sorted by their experts.
struct Dispatch {
  Tensor places;                ///< [T × chosen], int64.
  std::vector<int64_t> counts;  ///< For each expert.
};

/// The host waits for the counts, as it must know which products to start.
Dispatch dispatch(const ExpertsSpec& experts, const Routes& routes);

/// The norm between the stream and the routed experts, where that is not the branch's; and else null.
const Norm* own_input_norm(const Block& block, const ExpertsSpec& experts);

/// The input of an expert's down matrix, from its own input [T, D] and its `weights` [T, 1].
Tensor expert_values(const Block& block, Activation activation, const ExpertSpec& expert, const Tensor& input,
                     const Tensor& weights, ScalarType precision);

struct ExpertOutputs {
  Tensor routed, shared;  ///< [T, D], before any norm. The second is undefined without a shared expert.
  Tensor sum;             ///< The branch's output.
};

/// Touches only the matrices of experts that were given a token.
ExpertOutputs run_experts(const Block& block, const ExpertsSpec& experts, const Tensor& stream, const Tensor& x,
                          ScalarType precision);

}  // namespace vqround
