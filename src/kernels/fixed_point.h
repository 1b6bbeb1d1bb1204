#pragma once

#include "kernels/fixed_point_view.h"
#include "kernels/grid.h"

namespace vqround {

/// A weight matrix [N, K] as positions on its grid, in fixed point.
///
/// A value's high bits are a code and its low bits a remainder r in [0, 1). A weight with r = 0 sits on a grid
/// point: it is hard. Any other is soft, and lies clip(r + offset, 0, 1) of the way from its code's value to
/// the next one's. The matrix is cut, in row-major order, into vectors of d weights, and each vector takes its offsets
/// from one codeword.
struct FixedPointWeights {
  Tensor values;          ///< [N, K], uint8 or int16.
  int fraction_bits = 0;  ///< Zero makes `values` plain codes.
  Grid grid;              ///< With contiguous parts.
  Tensor indices;         ///< [⌈NK/d⌉], uint16; undefined without a codebook.
  Tensor offsets;         ///< [k, d]; undefined without a codebook.
  /// Soft weights decode to the code that they round to now, while their gradient stays the soft one.
  bool straight_through = false;
  /// With this many, the low bits tell apart only remainders near ½, but as finely as that many more bits would.
  int zoom_bits = 0;

  /// Low bits f > 0 stand for r = (f + remainder_lead()) × remainder_unit().
  int remainder_lead() const { return ((1 << (fraction_bits + zoom_bits)) - (1 << fraction_bits)) / 2; }
  float remainder_unit() const { return 1.0F / static_cast<float>(1 << (fraction_bits + zoom_bits)); }
};

FixedPointView view_of(const FixedPointWeights& fixed);

/// Writes the values of the rows from `first` on to `out` [rows, K].
void decode_rows(const FixedPointWeights& fixed, int64_t first, const Tensor& out);

/// `count` of those rows, as `type`.
Tensor decoded_rows(const FixedPointWeights& fixed, int64_t first, int64_t count, ScalarType type);

/// The codes [N, K], uint8, that the weights round to now: up where r + offset ≥ ½.
Tensor hard_codes(const FixedPointWeights& fixed);

/// Adds to `sum` [k, d] the offsets' gradient, given that of the rows from `first` on, [rows, K].
/// Overwrites `row_gradient`.
void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum);

/// The offsets' gradient [k, d] for y = x Wᵀ, from x [T, K] and y's gradient [T, N]. The CPU kernel
/// takes one dot product for each soft weight, and does no work for hard ones.
Tensor sparse_offset_gradient(const FixedPointWeights& fixed, const Tensor& x, const Tensor& y_gradient);

/// How many soft weights there are at each level of decidedness; int64.
Tensor count_by_decidedness(const FixedPointWeights& fixed);

/// The weights that each entry of a codebook moves.
struct Members {
  Tensor count;          ///< [k, d]
  Tensor remainder_sum;  ///< [k, d]
};

/// Fixes, in place, each soft weight whose decidedness is `level` or more. Returns those still soft.
/// `level` is one int64 on the weights' device, so that the host need not wait for it.
Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level);

}  // namespace vqround
