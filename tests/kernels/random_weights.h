#pragma once

#include "kernels/fixed_point.h"
#include "support/tensors.h"

namespace vqround {

struct CellCase {
  int64_t rows, columns, groups, codewords, dim;
  int bits;
};

// Rows and groups that no vector width divides, vectors that straddle rows, and both value types.
inline const std::vector<CellCase> cell_cases = {{1, 1, 1, 1, 8, 2},      {7, 172, 4, 33, 8, 3},
                                                 {19, 64, 2, 4096, 8, 4}, {5, 37, 1, 65536, 3, 8},
                                                 {4, 50, 5, 9, 21, 2},    {3, 1100, 1, 16, 4, 3}};

inline FixedPointWeights random_weights(const CellCase& c) {
  const int fraction_bits = (c.bits == 8 ? 15 : 8) - c.bits;
  const Tensor fraction =
      whole_numbers({c.rows, c.columns}, 1 << fraction_bits, 1) * (uniform({c.rows, c.columns}, 2) < 0.6);
  const Tensor values = whole_numbers({c.rows, c.columns}, (1 << c.bits) - 1, 3) * (1 << fraction_bits) + fraction;
  return {values.to(c.bits == 8 ? at::kShort : at::kByte),
          fraction_bits,
          uniform({c.rows, c.groups}, 4) + 0.1,
          whole_numbers({c.rows, c.groups}, 1 << c.bits, 5),
          whole_numbers({ceil_div(c.rows * c.columns, c.dim)}, c.codewords, 6).to(at::kUInt16),
          normal({c.codewords, c.dim}, 7) * 0.4};
}

}  // namespace vqround
