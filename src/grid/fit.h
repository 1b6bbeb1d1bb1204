#pragma once

#include "grid/options.h"
#include "kernels/grid.h"

namespace vqround {

/// The float types that must each hold every scale exactly: the model's, and the output format's.
using ScaleTypes = std::vector<ScalarType>;

/// The nearest positive values that all of `types` hold.
Tensor representable(Tensor scale, const ScaleTypes& types);

/// The same for values of either sign.
Tensor representable_minimum(const Tensor& minimum, const ScaleTypes& types);

/// `grid` with each block's values multiplied by its entry of `factors` [N, B], as nearly as its type stores that.
/// Only an integer grid heeds `types`. The gradient of `scale` passes straight through the rounding.
Grid scaled_grid(const Grid& grid, const Tensor& factors, const ScaleTypes& types);

/// The integer grid from `low` to `high`, both [N, G], between which lies 0.
Grid span_grid(const Tensor& low, const Tensor& high, const GridOptions& options, const ScaleTypes& types);

/// The grid of `options.type` that spans each group's values. With `options.search`, whichever of some near it leaves
/// the least Σ importance × error²; `importance` is [K]. Only an integer grid heeds `types`.
/// A lattice gets only its block scales here: its search is part of the rounding.
Grid fit_grid(const Tensor& weight, const Tensor& importance, const GridOptions& options, const ScaleTypes& types);

/// Room for the grid of a matrix [N, K].
Grid empty_grid(int64_t outputs, int64_t inputs, GridOptions options, Device device);

/// The nearest codes [N, K], as floats, on any type but a lattice.
Tensor nearest_codes(const Tensor& weight, const Grid& grid);

/// The values of `codes` [N, K], which may be of any type.
Tensor dequantize(const Tensor& codes, const Grid& grid);

}  // namespace vqround
