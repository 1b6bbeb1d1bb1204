#pragma once

#include "calibration/split.h"
#include "estimate/buffers.h"
#include "estimate/stage_estimate.h"

namespace vqround {

/// What a tensor's entry takes in the header of a work file.
constexpr double entry_bytes = 200;

/// Sums over a model's blocks.
struct ModelSums {
  double matrices = 0;
  double stacks = 0;  ///< The matrices, where a stack of experts counts as one.
  double weights = 0;
  double active = 0;           ///< The weights that one token meets, which are fewer with experts.
  double activations = 0;      ///< The matrices' outputs for one token.
  double mixing = 0;           ///< The mixers' own operations for one token.
  double curvature_bytes = 0;  ///< A float for each row and each column.
  double cost_operations = 0;  ///< Of trying every type on a sample of each matrix's rows.
};

/// All that is known of a run before it reads a weight. The stages work out their estimates from it.
struct RunOutline {
  /// `source` and `recipe` must outlive it.
  RunOutline(const Checkpoint& source, const Settings& recipe, GridOptions chosen, const Hardware& site);

  const Checkpoint& checkpoint;
  const ModelConfig& config;
  const Settings& settings;
  GridOptions grid;  ///< With each matrix's type. Where those are yet to be measured, it is a likely choice.
  Hardware hardware;
  WindowSplit split;
  Buffers buffers;
  ModelSums sums;

  Buffers buffers_for(const Settings& others, bool halves_attention = false) const;
  double tokens(WindowRange range) const { return static_cast<double>(range.size() * settings.calibration.seqlen); }
  /// How many of the windows one process has.
  double owned(WindowRange range) const { return static_cast<double>(ceil_div(range.size(), hardware.processes)); }
  /// What the grid of `matrix` takes in a work file, and the same for all that the blocks quantize.
  double grid_bytes(const MatrixSpec& matrix) const;
  double grid_bytes() const;
  /// The norms and biases that a stage may change, and the headers of a file for each block.
  double small_tensor_bytes() const;

  /// Taking `windows` so many times through the blocks and through the head, with products of that `kind`. A backward
  /// pass takes as many products as a forward one, or twice that for the weights' sake.
  Operations passes(double Operations::* kind, double windows, double of_blocks, double of_head) const;
  /// Fitting the grid of `matrix` and rounding it, by the solver or to nearest. That leaves out its Hessian.
  Operations rounding(const MatrixSpec& matrix, bool is_solved) const;
};

/// The share of the tokens that `matrix` sees.
double token_share(const BlockSpec& block, const MatrixSpec& matrix);

}  // namespace vqround
