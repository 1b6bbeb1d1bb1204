#pragma once

#include "quant/quantized.h"

namespace vqround {

/// A weight matrix before hard rounding. Each weight is a base (a code, or −1) plus a remainder from 0 to 1.
struct Rounded {
  Grid grid;
  /// [N, K]. As int16, the base and below it fraction_bits() of the remainder. As uint8, hard codes.
  Tensor position;
  /// Defined once tuning has chosen between each base and the code above: the codes' lowest bits, as a plane of
  /// quant/bit_planes.h. The remainders then mean nothing.
  Tensor parity = {};

  int fraction_bits() const { return position.scalar_type() == at::kByte ? 0 : 15 - grid.bits; }
  Rounded to(Device device) const;
};

/// `base` and `remainder` are [N, K]. Each remainder keeps its side of ½.
Rounded rounded_at(const Grid& grid, const Tensor& base, const Tensor& remainder);

/// The remainders [N, K].
Tensor remainder_of(const Rounded& rounded);

/// Takes the codes that the parity names. Without one, rounds up where the remainder is ½ or more.
Quantized harden(const Rounded& rounded);

/// As near to `position` [N, K], in codes, as can be while it still hardens to exactly `codes`.
Rounded around_codes(const Grid& grid, const Tensor& codes, const Tensor& position);

/// Rounds each of `weight` [N, K] to its nearest grid value.
Rounded round_nearest(const Tensor& weight, const Grid& grid);

/// How many rows of a matrix [N, K] to work on at a time: on a CPU, few enough for temporaries to stay small.
int64_t chunk_rows(int64_t columns, Device device);

}  // namespace vqround
