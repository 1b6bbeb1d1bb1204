#pragma once

#include "kernels/random_columns.h"
#include "kernels/vectors.h"

namespace vqround {

/// A block of a lattice type whose groups are to choose their scales. Two matrices share its rows.
inline ColumnBlock random_vectors(const GridTraits& traits, bool is_coupled) {
  constexpr int64_t columns = 64, rows = 6, batch = 2;
  const std::vector<int64_t> groups = {columns / traits.group_size, rows};
  const Tensor values = normal({columns, rows}, 1);
  // The sub-scales that suit these units reach from below the least to above the most.
  const Tensor unit = (uniform(groups, 3) * -4).exp() / traits.lattice.usual_level;
  return {values,
          values + 0.1 * normal({columns, rows}, 2),
          {levels_of(traits.type, 0), at::ones({columns, rows}), at::zeros({columns, rows})},
          is_coupled ? normal({batch, columns, columns}, 5) * 0.1 : Tensor(),
          at::zeros({columns, rows}),
          GroupFactors{traits.type, unit, at::ones(groups)},
          uniform({batch, columns}, 8) + 0.1};
}

/// Holds the first pass and a sweep on `device` against their twins on the host, for every lattice.
inline void expect_vectors_as_their_twin(Device device) {
  for (const GridTraits& traits : grid_types()) {
    if (!traits.is_lattice()) continue;
    for (const bool is_coupled : {false, true}) {
      SCOPED_TRACE(testing::Message() << traits.name << (is_coupled ? ", coupled" : ""));
      ColumnBlock twin = random_vectors(traits, is_coupled);
      const auto expect_same_pass = [&] {
        const ColumnBlock block = columns_on(device, twin);
        EXPECT_TRUE(
            is_close(round_vectors(block, traits.type).cpu(), reference::round_vectors(twin, traits.type), 1e-5));
        EXPECT_TRUE(is_close(block.codes.cpu(), twin.codes, 0));
        EXPECT_TRUE(is_close(block.values.cpu(), twin.values, 1e-5));
        EXPECT_TRUE(is_close(block.affine.scale.cpu(), twin.affine.scale, 0));
        if (twin.factors) {
          EXPECT_TRUE(is_close(block.factors->scale.cpu(), twin.factors->scale, 0));
        }
      };
      expect_same_pass();
      const Tensor first_codes = twin.codes.clone();
      twin.factors.reset();
      twin.anchors = twin.affine.values(twin.codes);
      twin.values = twin.anchors + 0.3 * normal(twin.codes.sizes(), 9);
      expect_same_pass();
      EXPECT_FALSE(first_codes.equal(twin.codes));
    }
  }
}

}  // namespace vqround
