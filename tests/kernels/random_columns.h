#pragma once

#include <gtest/gtest.h>

#include "kernels/columns.h"
#include "kernels/reference/twins.h"
#include "kernels/search.h"
#include "kernels/storable.h"
#include "support/tensors.h"

namespace vqround {

struct ColumnCase {
  int64_t columns, rows;
  GridType type = GridType::integer;
  int64_t batch = 1;  ///< How many matrices share the rows.
};

inline const std::vector<ColumnCase> column_cases = {{1, 1},
                                                     {13, 67},
                                                     {128, 50},
                                                     {40, 51, GridType::integer, 3},
                                                     {64, 38, GridType::q4_k, 2},
                                                     {96, 5, GridType::q5_1},
                                                     {32, 7, GridType::q8_0},
                                                     {16, 19, GridType::q2_k},
                                                     {32, 19, GridType::q3_k},
                                                     {32, 35, GridType::iq4_nl},
                                                     {32, 19, GridType::mxfp4},
                                                     {16, 19, GridType::nvfp4}};

/// Scales at which `levels` span standard normal values; of both signs, except on an integer grid.
inline Tensor random_scales(at::IntArrayRef shape, GridType type) {
  const Levels levels = levels_of(type, 3);
  const Tensor scale = (uniform(shape, 3) * 1.4 + 2.8) / (levels.at(levels.top) - levels.at(0));
  return type == GridType::integer ? scale : scale * normal(shape, 6).sign();
}

inline ColumnBlock random_columns(const ColumnCase& c, bool anchored) {
  const std::vector<int64_t> shape = {c.columns, c.rows};
  const GridTraits& traits = traits_of(c.type);
  const Tensor zero = c.type == GridType::integer ? whole_numbers(shape, 2, 4) + 3 : at::ones(shape) * traits.zero;
  return {normal(shape, 1),
          anchored ? normal(shape, 2) : Tensor(),
          {levels_of(c.type, 3), random_scales(shape, c.type), zero, traits.has_minimum ? normal(shape, 7) : Tensor()},
          normal({c.batch, c.columns, c.columns}, 5) * 0.05,
          at::zeros(shape)};
}

/// The same with a search, from factors that span the values. The case has any type but the integer one.
inline ColumnBlock searching_columns(const ColumnCase& c) {
  const GridTraits& traits = traits_of(c.type);
  const std::vector<int64_t> shape = {c.columns / traits.group_size, c.rows};
  ColumnBlock block = random_columns(c, true);
  block.anchors = block.values + 0.1 * block.anchors;
  block.importance = uniform({c.batch, c.columns}, 8) + 0.1;
  const Tensor scale = random_scales(shape, c.type).abs(), minimum = uniform(shape, 9) + 1.5;
  const double factor = traits.most_sub_scale * 0.6;
  const auto unit_of = [&](const Tensor& whole) {
    return traits.sub_scale == SubScale::none ? at::ones(shape) : whole / factor;
  };
  block.factors = {c.type, unit_of(scale), storable_scale(traits, scale / unit_of(scale))};
  if (traits.has_minimum) {
    block.factors->minimum_unit = unit_of(minimum);
    block.factors->minimum = storable_minimum(traits, minimum / unit_of(minimum));
  }
  return block;
}

inline ColumnBlock columns_on(Device device, ColumnBlock block) {
  const auto move = [&](const Tensor& part) { return part.defined() ? part.clone().to(device) : part; };
  for (Tensor* part : {&block.values, &block.anchors, &block.coupling, &block.codes, &block.importance})
    *part = move(*part);
  block.affine = block.affine.map(move);
  if (const auto& own = block.factors)
    block.factors = {own->type, move(own->scale_unit), move(own->scale), move(own->minimum_unit), move(own->minimum)};
  return block;
}

/// Holds both kinds of search on `device` against their twins on the host.
inline void expect_search_as_its_twin(Device device) {
  // Where two grids are nearly tied, a kernel may take the other one.
  const auto expect_alike = [](const Tensor& actual, const Tensor& expected) {
    EXPECT_GT((actual.cpu() == expected).to(at::kFloat).mean().item<double>(), 0.97);
  };
  for (const ColumnCase& c : column_cases) {
    if (c.type == GridType::integer) continue;
    SCOPED_TRACE(traits_of(c.type).name);
    const ColumnBlock twin = searching_columns(c), block = columns_on(device, twin);
    const Tensor start = twin.factors->scale.clone();
    const auto expect_same_factors = [&] {
      expect_alike(block.factors->scale, twin.factors->scale);
      if (twin.factors->minimum.defined()) expect_alike(block.factors->minimum, twin.factors->minimum);
    };
    improve_factors(block.values, block.importance, *block.factors);
    reference::improve_factors(twin.values, twin.importance, *twin.factors);
    EXPECT_FALSE(start.equal(twin.factors->scale));
    expect_same_factors();
    round_columns(block);
    reference::round_columns(twin);
    expect_same_factors();
    expect_alike(block.codes, twin.codes);
    expect_alike(block.affine.scale, twin.affine.scale);
  }
}

}  // namespace vqround
