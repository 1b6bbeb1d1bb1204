#pragma once

#include <array>
#include <vector>

#include "kernels/grid_type.h"

namespace vqround {

/// A legal vector in the terms that a file stores.
struct LatticePoint {
  std::array<int, 2> rows = {};  ///< The second is used only where a row is half a vector.
  int signs = 0;                 ///< Bit j is set if weight j is its row's magnitude negated.
  bool is_shifted_down = false;
};

/// The table of a lattice type, as ggml's decoder gives it.
class Lattice {
 public:
  /// Reads the table at the first call. Any number of threads may call it.
  static const Lattice& of(GridType type);

  /// [dim, rows]: magnitudes, or −1, 0 and 1.
  std::span<const float> table() const { return table_; }
  /// Throws if the type does not allow these codes together.
  LatticePoint locate(std::span<const uint8_t> codes) const;

 private:
  explicit Lattice(const GridTraits& traits);
  /// A number for each combination of a row's codes, whatever their signs or their shift.
  int key_of(std::span<const uint8_t> codes) const;

  const GridTraits& traits_;
  std::vector<float> table_;
  std::vector<int16_t> row_by_key_;  ///< Negative where the table has no such row.
};

}  // namespace vqround
