#include "grid/block_fit.h"

#include <algorithm>
#include <cmath>

#include "grid/group_factors.h"

namespace vqround {
namespace {

/// Along the last dimension, the value that is furthest from 0.
Tensor extreme(const Tensor& values) {
  const Tensor low = values.amin(-1);
  const Tensor high = values.amax(-1);
  return at::where(high > -low, high, low);
}

/// Each group's scale and minimum [N, G], before they are made storable.
std::pair<Tensor, Tensor> spanning_scales(const Tensor& groups, const Grid& grid) {
  const GridTraits& traits = grid.traits();
  if (traits.has_minimum) {
    // A sub-minimum has no sign, so the lowest level cannot lie above 0.
    const Tensor low = traits.sub_scale == SubScale::none ? groups.amin(2) : groups.amin(2).clamp_max(0);
    return {(groups.amax(2) - low) / grid.top(), -low};
  }
  // The lowest level is the furthest from 0, so the scale takes the sign that puts the extreme weight there.
  const Tensor scale = extreme(groups) / (grid.levels().at(0) - static_cast<float>(traits.zero));
  return {traits.has_matrix_scale() || traits.has_power_scale ? scale.abs() : scale, {}};
}

/// A power of two, so that every weight is exact even in bf16, in which transformers decodes them. It leaves room for
/// weights of twice the `largest`: corrections may raise them, and a group may do best without its outermost levels.
double matrix_scale(double largest, const Grid& grid) {
  const double most = grid.levels().at(grid.top()) * static_cast<double>(grid.traits().most_sub_scale);
  constexpr double most_octaves = 100;
  return std::exp2(std::clamp(std::ceil(std::log2(2 * largest / most)), -most_octaves, most_octaves));
}

}  // namespace

Grid span_blocks(const Tensor& weight, GridType type, double largest) {
  const GridTraits& traits = traits_of(type);
  const int64_t rows = weight.size(0);
  Grid grid = {traits.bits, false, {}, {}, type};
  auto [scale, minimum] = spanning_scales(weight.reshape({rows, -1, traits.group_size}), grid);

  if (traits.has_matrix_scale()) {
    grid.scale =
        weight.new_full({rows, 1}, matrix_scale(largest > 0 ? largest : weight.abs().max().item<double>(), grid));
  } else if (traits.sub_scale == SubScale::whole) {
    const int furthest = traits.least_sub_scale < 0 ? traits.least_sub_scale : traits.most_sub_scale;
    const auto of_blocks = [&](const Tensor& of_groups) {
      return nonzero_half(extreme(of_groups.view({rows, -1, traits.block_size / traits.group_size})) / furthest);
    };
    grid.scale = of_blocks(scale);
    if (minimum.defined()) grid.minimum = of_blocks(minimum);
  }
  const auto factors = [](const Tensor& of_groups, const Tensor& of_blocks) {
    return of_blocks.defined() ? of_groups / per_weight(of_blocks, of_groups.size(1)) : of_groups;
  };
  return with_factors(grid, storable_scale(traits, factors(scale, grid.scale)),
                      minimum.defined() ? storable_minimum(traits, factors(minimum, grid.minimum)) : minimum);
}

Grid search_groups(const Tensor& weight, const Tensor& importance, const Grid& grid) {
  const GroupFactors factors = factors_of(grid);
  improve_factors(weight.t(), importance.reshape({-1, weight.size(1)}), factors);
  return with_factors(grid, factors);
}

}  // namespace vqround
