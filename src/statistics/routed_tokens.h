#pragma once

#include "model/nn/experts.h"
#include "store/hidden_states.h"

// Where a router sends the calibration tokens. The model whose inputs count is the rounded one if the hidden states
// follow that, and else the float one.

namespace vqround {

inline const Tensor& seen_state(const HiddenBatch& batch) {
  return batch.rounded.defined() ? batch.rounded : batch.exact;
}

/// The residual stream of `state`, with a row for each token.
Tensor stream_rows(const Block& block, const Tensor& state);

/// What is known of n tokens that go to experts. All are [n, 1].
struct Visits {
  Tensor weight;        ///< The router's.
  Tensor exact_weight;  ///< The same in the float model.
  Tensor agrees;        ///< 1 if the float model sends the token here too, and else 0.
  Tensor share;         ///< This expert's part of the sum of the token's squared weights.
  Tensor balance;       ///< The factor of InitOptions::balance, or 1.
};

/// From rows of RoutedBatch::values.
Visits visits_of(const Tensor& values);

/// All visits of one batch, expert after expert. The shared expert's come last.
struct RoutedBatch {
  Tensor tokens;                ///< int64: their rows in the batch.
  Tensor values;                ///< A column for each part of Visits.
  std::vector<int64_t> starts;  ///< Of each expert's visits, and then their end.
};

struct RoutedTokens {
  std::vector<RoutedBatch> batches;  ///< This process's.
  std::vector<int64_t> counts;       ///< The tokens of each routed expert, in all processes.

  // These stand for one average token with an average weight, once they are summed over the processes.

  /// `gram_weight` times this is the upper triangle of its Hessian at a routed expert's input.
  Tensor gram;
  double gram_weight = 0;
  /// Evenly spaced inputs [n, D] of the routed experts, and a weight [n, 1] for each, which holds its balance.
  Tensor sample, sample_weights;
};

/// How many inputs the sample has for experts whose down matrices have `inputs` inputs.
inline int64_t sampled_tokens(int64_t inputs) { return std::min<int64_t>(4 * inputs, 1 << 14); }

/// `states` are before `branch` of the float `block`, and stay there.
RoutedTokens route_tokens(HiddenStates& states, const Block& block, const BranchSpec& branch, bool is_balanced,
                          bool follows_drift);

}  // namespace vqround
