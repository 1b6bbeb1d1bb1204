#pragma once

#include "quant/hessian.h"
#include "quant/quantized.h"

namespace vqround {

/// Where learning starts: each weight lies `remainder` above the code `base`, which may be off the grid.
struct Rounded {
  Grid grid;
  Tensor base;       ///< [N, K], whole numbers.
  Tensor remainder;  ///< [N, K], from 0 to 1.
};

/// Rounds up where the remainder is ½ or more.
Quantized harden(const Rounded& rounded);

/// Rounds each of `weight` [N, K] to its nearest grid value.
Rounded round_nearest(const Tensor& weight, const Grid& grid);

/// Rounds `weight` [N, K] one column at a time, spreading each column's error over the columns still to come.
/// Then `options.sweeps` passes round each column again, given all the others.
Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options);

}  // namespace vqround
