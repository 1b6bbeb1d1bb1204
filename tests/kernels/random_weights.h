#pragma once

#include "kernels/fixed_point.h"
#include "support/tensors.h"

namespace vqround {

struct CellCase {
  int64_t rows, columns, groups, codewords, dim;
  int bits;
  GridType type = GridType::integer;
};

// Rows and groups that no vector width divides, vectors that straddle rows, both value types, and every kind of grid.
inline const std::vector<CellCase> cell_cases = {{1, 1, 1, 1, 8, 2},
                                                 {7, 172, 4, 33, 8, 3},
                                                 {19, 64, 2, 4096, 8, 4},
                                                 {5, 37, 1, 65536, 3, 8},
                                                 {4, 50, 5, 9, 21, 2},
                                                 {3, 1100, 1, 16, 4, 3},
                                                 {3, 768, 48, 16, 8, 2, GridType::q2_k},
                                                 {3, 512, 32, 16, 3, 6, GridType::q6_k},
                                                 {5, 96, 3, 16, 8, 5, GridType::q5_1},
                                                 {5, 64, 2, 16, 8, 8, GridType::q8_0},
                                                 {3, 512, 16, 16, 8, 4, GridType::iq4_xs},
                                                 {7, 80, 5, 16, 8, 4, GridType::nvfp4}};

inline Grid random_grid(const CellCase& c) {
  const std::vector<int64_t> groups = {c.rows, c.groups};
  if (c.type == GridType::integer)
    return {c.bits, false, uniform(groups, 4) + 0.1, whole_numbers(groups, 1 << c.bits, 5)};
  const GridTraits& traits = traits_of(c.type);
  const bool is_fp8 = traits.sub_scale == SubScale::fp8;
  const std::vector<int64_t> blocks = {c.rows, is_fp8 ? 1 : c.columns / traits.block_size};
  Grid grid = {c.bits, false, normal(blocks, 4), {}, c.type};
  if (traits.has_minimum) grid.minimum = normal(blocks, 5);
  if (traits.sub_scale == SubScale::none) return grid;
  constexpr int finite_fp8_numbers = 127;
  const int choices = is_fp8 ? finite_fp8_numbers : traits.most_sub_scale - traits.least_sub_scale + 1;
  grid.sub_scale = (whole_numbers(groups, choices, 10) + traits.least_sub_scale).to(at::kChar);
  if (traits.has_minimum) grid.sub_minimum = whole_numbers(groups, choices, 11).to(at::kChar);
  return grid;
}

inline FixedPointWeights random_weights(const CellCase& c) {
  const Grid grid = random_grid(c);
  const int fraction_bits = (c.bits == 8 ? 15 : 8) - c.bits;
  const Tensor fraction =
      whole_numbers({c.rows, c.columns}, 1 << fraction_bits, 1) * (uniform({c.rows, c.columns}, 2) < 0.6);
  const Tensor values = whole_numbers({c.rows, c.columns}, grid.top(), 3) * (1 << fraction_bits) + fraction;
  return {values.to(c.bits == 8 ? at::kShort : at::kByte),
          fraction_bits,
          grid,
          whole_numbers({ceil_div(c.rows * c.columns, c.dim)}, c.codewords, 6).to(at::kUInt16),
          normal({c.codewords, c.dim}, 7) * 0.4,
          false,
          std::max(4 - fraction_bits, 0)};
}

/// A kernel may round a product and a sum once where its twin rounds twice. An integer grid has no such sum.
inline double decoding_tolerance(const CellCase& c) { return c.type == GridType::integer ? 0 : 2e-7; }

}  // namespace vqround
