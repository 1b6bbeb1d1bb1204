#pragma once

#include "solver/hessian.h"
#include "solver/task.h"
#include "store/hidden_states.h"

// What the Initializer does in a branch of experts.
//
// An expert's Hessians come from the tokens that the router gives it in the model whose inputs count, each times the
// router's weight. To those are added as many of the block's average tokens as the matrix has inputs. They hardly
// matter to a busy expert, and they are all that one without tokens has.
//
// Drift is corrected only on the tokens that the float model gives to the same expert. On any other, the expert is
// asked for what its float weights make of the input that it gets.

namespace vqround {

struct ExpertWalk {
  HiddenStates& states;
  const InitOptions& options;
  const Block& exact;
  const Block& rounded;  ///< `solve` may replace its matrices.
  /// Sums a Hessian's upper triangle and a second tensor, if that is defined, over the processes, scales both alike,
  /// and factorizes the first.
  std::function<Hessian(Tensor, const Tensor&)> factorized;
  TaskVisitor solve;
};

/// Hands each matrix of `branch` to the solver. The hidden states stay before the branch.
/// Returns how many routed experts were given fewer tokens than their widest matrix has inputs.
int64_t walk_experts(const ExpertWalk& walk, const BranchSpec& branch);

/// The most values in the sums of one expert.
int64_t expert_sum_values(int64_t hidden, int64_t intermediate);
/// How many experts' sums are held at a time. It changes no result.
int64_t experts_at_once(int64_t hidden, int64_t intermediate);
/// How many of their tokens are gathered before they are added to those sums.
int64_t gathered_visits(int64_t hidden);

}  // namespace vqround
