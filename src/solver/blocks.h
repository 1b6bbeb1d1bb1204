#pragma once

#include "grid/rounded_block.h"
#include "solver/columns.h"
#include "solver/experts.h"
#include "statistics/first_token.h"
#include "statistics/output_hessians.h"
#include "store/hidden_states.h"

namespace vqround {

/// Rounds one block after another, from the Hessians of the windows in `states`, which it carries along.
/// The processes sum their windows' Hessians, and each solves a share of every layer's rows.
class Initializer {
 public:
  /// `states` follows states_for(options), and must outlive this.
  Initializer(HiddenStates& states, GridOptions grid, const InitOptions& options, ScaleTypes scale_types);

  static HiddenStates::Follow states_for(const InitOptions& options);

  /// `block` is the next of the float model. The result is on the device.
  /// A matrix that is not in `outputs` has each row rounded on its own.
  RoundedBlock round_block(const Block& block, const OutputHessians& outputs = {});

  /// Rounds nothing, but shows each task to `visit`. The Hessians' inputs must be the float model's.
  void visit_tasks(const Block& block, const TaskVisitor& visit) { walk_block(block, visit); }

  /// How many Hessians so far needed more damping than was asked for.
  int64_t raised_dampings() const { return raised_dampings_; }
  /// How many experts so far were given too few tokens for Hessians of their own.
  int64_t rare_experts() const { return rare_experts_; }

 private:
  void walk_block(const Block& block, const TaskVisitor& visit);
  void visit_without_hessians(const BranchSpec& branch, const TaskVisitor& visit) const;
  /// The branch's readers, or the matrices of its `inner` group if that is given.
  void walk_readers(const BranchSpec& branch, const InnerGroup* inner, const TaskVisitor& visit);
  /// Takes the hidden states through a branch whose matrices are all done.
  void advance(const BranchSpec& branch);
  void walk_writer(const BranchSpec& branch, const TaskVisitor& visit);
  void advance_rounded(const BranchSpec& branch);
  /// Sums `upper` and `other`, if that is defined, over the processes, and normalizes both. Damping follows
  /// `damped_share` of the diagonal.
  Hessian factorized(Tensor upper, const Tensor& other, double damped_share);
  /// For the input that these matrices share.
  FirstTokenWeight first_token_weight(const std::vector<int64_t>& matrices) const;
  void keep_input(int64_t batch, const Tensor& x);

  HiddenStates& states_;
  GridOptions grid_;
  InitOptions options_;
  ScaleTypes scale_types_;
  Device device_;
  int64_t raised_dampings_ = 0;
  int64_t rare_experts_ = 0;
  /// The writer's inputs, flat, for as many batches as memory has room for. The others' are computed twice.
  std::vector<Tensor> kept_inputs_;

  OutputHessians outputs_;
  Block exact_block_;
  Block rounded_block_;
};

}  // namespace vqround
