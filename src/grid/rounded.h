#pragma once

#include "grid/quantized.h"
#include "kernels/fixed_point.h"

namespace vqround {

/// A weight matrix before hard rounding. Each weight is a base (a code, or −1) plus a remainder from 0 to 1.
struct Rounded {
  Grid grid;
  /// [N, K]. As int16, the base and below it fraction_bits() of the remainder. As uint8, hard codes, unless one of the
  /// last two members says otherwise.
  Tensor position;
  /// Defined once tuning has chosen between each base and the code above: the codes' lowest bits, as a plane of
  /// grid/bit_planes.h. The remainders then mean nothing.
  Tensor parity = {};
  bool is_compact = false;     ///< The bytes are the values of compact_weights().
  int64_t packed_columns = 0;  ///< If positive, this is K, and the bytes are the planes of pack_codes().

  int fraction_bits() const {
    return is_compact ? 8 - grid.bits : position.scalar_type() == at::kByte ? 0 : 15 - grid.bits;
  }
  bool is_soft() const { return fraction_bits() > 0; }
  int64_t columns() const { return packed_columns > 0 ? packed_columns : position.size(1); }

  /// With `change` applied to each tensor. All have a row for each of the matrix's.
  Rounded map(const std::function<Tensor(const Tensor&)>& change) const;
  Rounded rows(int64_t first, int64_t count) const;
  Rounded to(Device device) const;
};

/// The rows of `parts`, which have one form, one after another. It is a view if they lie so in memory.
Rounded joined_rows(const std::vector<Rounded>& parts);

/// `base` and `remainder` are [N, K]. Each remainder keeps its side of ½.
Rounded rounded_at(const Grid& grid, const Tensor& base, const Tensor& remainder);

/// The remainders [N, K].
Tensor remainder_of(const Rounded& rounded);

/// Takes the codes that the parity names. Without one, rounds up where the remainder is ½ or more.
Quantized harden(const Rounded& rounded);

/// As near to `position` [N, K], in codes, as can be while it still hardens to exactly `codes`.
Rounded around_codes(const Grid& grid, const Tensor& codes, const Tensor& position);

/// Rounds each of `weight` [N, K] to its nearest grid value. On a lattice that is the nearest vector, by `importance`
/// [K] if it is given, and the result has sub-scales of its own.
Rounded round_nearest(const Tensor& weight, const Grid& grid, const Tensor& importance = {});

/// What tuning keeps for each weight on a grid of `bits`.
constexpr int soft_weight_bytes(int64_t bits) { return bits > 6 ? 2 : 1; }

/// Whether tuning can learn the rounding on a grid of this type and width. A lattice has no choice between up and down,
/// and a start that `is_compact` has no room for remainders beside 8 bits.
inline bool has_soft_rounding(const GridTraits& traits, int64_t bits, bool is_compact) {
  return !traits.is_lattice() && (!is_compact || soft_weight_bytes(bits) == 1);
}

/// The weights as tuning holds them, with code and remainder in soft_weight_bytes(). Without `keeps_remainder`, every
/// remainder is ½. A weight whose two choices clip to the same code is hard. So is one that is further from a tie than
/// 7/32 of a step at 5 bits, or 3/32 at 6.
FixedPointWeights compact_weights(const Rounded& start, bool keeps_remainder = true);

/// Multiplies by the hard weights of `rounded`, which is on the host, and never holds more than a tile of their codes
/// there.
std::shared_ptr<const Linear> rounded_linear(const Rounded& rounded);

/// How many rows of a matrix [N, K] to work on at a time: on a CPU, few enough for temporaries to stay small.
int64_t chunk_rows(int64_t columns, Device device);

}  // namespace vqround
