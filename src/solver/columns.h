#pragma once

#include "grid/fit.h"
#include "grid/rounded.h"
#include "solver/hessian.h"

namespace vqround {

/// Rounds `weight` [N, K] one column at a time, spreading each column's error over the columns still to come.
/// If the Hessian is ordered by groups and `grid` is no integer one, each group's scale and minimum are chosen anew
/// when its turn comes, for the least error that this leaves. So the result has a grid of its own. Then
/// `options.sweeps` passes round each column again, given all the others. Rows do not affect one another.
/// A lattice takes eight columns at a time, and needs a Hessian that is ordered by vectors.
/// With a batch of Hessians, the rows are those of as many matrices, one after another.
Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options);

/// Tries GPTQ's pass on `trials` multiples of each row's scales, and gives each row those that leave it the least
/// error. Compensation spreads the weights, so the best scale is often larger than the one that fits them beforehand.
Grid best_scales(const Tensor& weight, const Hessian& hessian, const Grid& grid, int64_t trials,
                 const ScaleTypes& types);

/// The soft start of Remainder::joint, for weights with `codes` whose best values alone lie at `position`, in codes.
Rounded joint_start(const Grid& grid, const Tensor& codes, const Tensor& position);

}  // namespace vqround
