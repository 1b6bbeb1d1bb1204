#pragma once

#include "device/tensor.h"
#include "grid/options.h"
#include "solver/options.h"

namespace vqround {

/// What is put in order of its inputs' size, under InitOptions::order.
enum class Ordering {
  columns,
  /// Runs of 32 columns, their halves, and the columns within those. So a group of any type but `integer` is solved in
  /// one go, and the solver can choose its grid when its turn comes.
  groups,
  /// The same, but runs of 8 columns stay as they are, for they are the vectors of a lattice.
  vectors,
};

/// The ordering that serves the blocks' layers on `grid` best.
Ordering ordering_for(const GridOptions& grid);

/// The damped curvature H of a layer's squared error, ready for the solver. Rows and columns are in solving order.
///
/// With H = R Rᵀ and R upper triangular, GPTQ's factor U of H⁻¹ is R⁻¹. The solver needs only R, so H is never
/// inverted. For a batch of B matrices, each tensor has a first dimension B before those that are given.
struct Hessian {
  Tensor order;     ///< [K], int64: the input that is solved at each turn.
  Tensor pivots;    ///< [K]: R's diagonal, which is 1 / U's.
  Tensor feedback;  ///< [K, K]: −R, each column divided by its pivot.
  Tensor diagonal;  ///< [K]: H's.
  /// [K, K]: −H, each column divided by its diagonal entry, with a diagonal of zeros. Only sweeps and joint remainders
  /// need it.
  Tensor descent;
  Tensor damping;      ///< [1]: what was added to the diagonal.
  int64_t raised = 0;  ///< How many of the matrices took more damping than was asked for.
  Ordering ordering = Ordering::columns;

  Hessian as_batch() const;
  /// Some of a batch.
  Hessian matrices(int64_t first, int64_t count) const;
};

/// Damps and factorizes H, of which only the upper triangle of `upper` [K, K] is read; `upper` is used up. Damping
/// rises until it factorizes. Throws InputError if H holds a value that is not finite.
Hessian factorize(Tensor upper, const InitOptions& options, Ordering ordering = Ordering::columns);

/// What each input's squared error costs [K], once the later columns have made up for all of it that they can.
Tensor column_importance(const Hessian& hessian);

/// `errors` H / diag(H), for `errors` [N, K] in the inputs' own order: how far each weight would move to leave the
/// least error, if it moved alone.
Tensor best_moves(const Hessian& hessian, const Tensor& errors);

/// `rows` H⁻¹, for `rows` [N, K] in the inputs' own order.
Tensor solve(const Hessian& hessian, const Tensor& rows);

}  // namespace vqround
