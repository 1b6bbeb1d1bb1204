#pragma once

#include "kernels/tensor.h"
#include "quant/options.h"

namespace vqround {

/// The values that a matrix [N, K] can take: scale × (code − zero), with codes from 0 to top().
struct Grid {
  int bits = 0;
  bool symmetric = false;  ///< Every zero is 2^(bits − 1).
  Tensor scale;            ///< [N, G], positive.
  Tensor zero;             ///< [N, G], whole numbers from 0 to top().

  int top() const { return (1 << bits) - 1; }
  Grid to(Device device) const;
};

/// The float types that must each hold every scale exactly: the model's, and the output format's.
using ScaleTypes = std::vector<ScalarType>;

/// The nearest positive values that all of `types` hold.
Tensor representable(Tensor scale, const ScaleTypes& types);

/// The grid from `low` to `high`, both [N, G], between which lies 0.
Grid span_grid(const Tensor& low, const Tensor& high, const GridOptions& options, const ScaleTypes& types);

/// The grid that spans each group's values and 0. With `options.search`, whichever of some narrower ones leaves
/// the least Σ importance × error²; `importance` is [K].
Grid fit_grid(const Tensor& weight, const Tensor& importance, const GridOptions& options, const ScaleTypes& types);

/// Repeats a value per group [N, G] for each of `columns` weights.
Tensor per_weight(const Tensor& per_group, int64_t columns);

/// The nearest codes [N, K], as floats.
Tensor nearest_codes(const Tensor& weight, const Grid& grid);

/// The values of `codes` [N, K], which may be of any type.
Tensor dequantize(const Tensor& codes, const Grid& grid);

}  // namespace vqround
