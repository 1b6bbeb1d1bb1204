#pragma once

#include "kernels/search.h"
#include "support/tensors.h"

namespace vqround {

struct ColumnCase {
  int64_t columns, rows;
  GridType type = GridType::integer;
};

inline const std::vector<ColumnCase> column_cases = {{1, 1},
                                                     {13, 67},
                                                     {128, 50},
                                                     {16, 19, GridType::q2_k},
                                                     {32, 19, GridType::q3_k},
                                                     {32, 35, GridType::iq4_nl},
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
          normal({c.columns, c.columns}, 5) * 0.05,
          at::zeros(shape)};
}

/// Three groups as they are, and one whose columns make up for one another, on each kind of levels.
inline std::vector<GroupTrial> random_trials() {
  constexpr int64_t candidates = 7;
  std::vector<GroupTrial> trials;
  for (const auto& [columns, rows, type] : column_cases) {
    const GridTraits& traits = traits_of(type);
    if (type == GridType::integer) continue;
    for (const int64_t groups : {3, 1}) {
      trials.push_back({normal({groups, columns, rows}, 1), uniform({groups, columns}, 2),
                        groups == 1 ? normal({columns, rows}, 4) : Tensor(),
                        groups == 1 ? normal({columns, columns}, 5) * 0.05 : Tensor(), levels_of(type, 0),
                        static_cast<float>(traits.zero), random_scales({groups, candidates, rows}, type),
                        traits.has_minimum ? normal({groups, candidates, rows}, 7) : Tensor()});
    }
  }
  return trials;
}

}  // namespace vqround
