#pragma once

#include "quant/hessian.h"
#include "quant/rounded.h"

namespace vqround {

/// Rounds `weight` [N, K] one column at a time, spreading each column's error over the columns still to come.
/// Then `options.sweeps` passes round each column again, given all the others. Rows do not affect one another.
Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options);

}  // namespace vqround
