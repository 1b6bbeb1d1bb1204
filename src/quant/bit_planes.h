#pragma once

#include "kernels/tensor.h"

// One bit for each weight of a matrix [N, K], as uint8 [N, C] with C = ⌈K / 8⌉. Bit j of a row's byte i belongs to
// column jC + i, so that packing and unpacking are operations on whole slices, on any device.

namespace vqround {

inline std::vector<int64_t> bit_plane_shape(const Tensor& matrix) {
  return {matrix.size(0), ceil_div(matrix.size(1), 8)};
}

/// The lowest bit of each of `values`, which are uint8 or bool.
Tensor pack_lowest_bits(const Tensor& values);
/// Those bits again, as uint8 [N, columns].
Tensor unpack_lowest_bits(const Tensor& plane, int64_t columns);

/// Tuning leaves each weight on its base or on the code above, so the code's lowest bit tells which.
/// Returns the codes, uint8, of weights that started at the fixed-point `position` [N, K], which is not negative.
Tensor codes_with_parity(const Tensor& position, int fraction_bits, const Tensor& parity);

}  // namespace vqround
