#include "grid/affine_fit.h"

namespace vqround {
namespace {

/// Groups of weights [B, N, G, size], and what each weight's squared error costs, [B, 1, G, size]. A group's costs sum
/// to 1. The parts of a grid are [B, N, G, 1] here.
struct WeightGroups {
  Tensor values, costs;
  const ScaleTypes& types;

  Tensor mean(const Tensor& terms) const { return (terms * costs).sum(3, true); }

  AffineGrid storable(const Levels& levels, const Tensor& scale, const Tensor& lowest) const {
    return {levels, representable(scale, types), values.new_zeros({}), representable_minimum(-lowest, types)};
  }

  /// The line through the weights against their `codes`, by least squares. Where all codes are equal, the scale stays.
  AffineGrid refitted(const AffineGrid& grid, const Tensor& codes) const {
    const Tensor middle = mean(codes), offsets = codes - middle, variance = mean(offsets.square());
    const Tensor scale =
        representable(at::where(variance > 1e-6, mean(offsets * values) / variance, grid.scale), types);
    return storable(grid.levels, scale, mean(values) - scale * middle);
  }
};

}  // namespace

Grid fit_affine(const Tensor& weight, const Tensor& importance, const GridOptions& options, const ScaleTypes& types) {
  const int64_t size = options.group_size > 0 ? options.group_size : weight.size(1), count = weight.size(1) / size;
  const Tensor costs =
      (importance.defined() ? importance : weight.new_ones({weight.size(1)})).reshape({-1, 1, count, size});
  const WeightGroups groups = {weight.reshape({costs.size(0), -1, count, size}), costs / costs.sum(3, true), types};
  const Levels levels = levels_of(options.type, static_cast<int>(options.bits));
  const Tensor low = groups.values.amin(3, true), step = (groups.values.amax(3, true) - low) / levels.top;
  // Starts from the levels that leave out so many steps at each end, but at most a fifth of the range.
  const auto narrowed = [&](double steps) {
    steps *= std::min(levels.top / 5.0, 1.0);
    return groups.storable(levels, step * (1 - 2 * steps / levels.top), low + step * steps);
  };
  AffineGrid best = narrowed(0);
  Tensor least = low.new_full(low.sizes(), INFINITY);
  for (int start = 0; options.search && start <= 4; ++start) {
    AffineGrid tried = narrowed(start / 4.0);
    for (int round = 0; round < 3; ++round) {
      const Tensor codes = tried.nearest_codes(groups.values);
      const Tensor error = groups.mean(tried.values(codes).sub_(groups.values).square_()), is_better = error < least;
      best.scale = at::where(is_better, tried.scale, best.scale);
      best.minimum = at::where(is_better, tried.minimum, best.minimum);
      least = at::where(is_better, error, least);
      if (round < 2) tried = groups.refitted(tried, codes);
    }
  }
  return {.bits = static_cast<int>(options.bits),
          .scale = best.scale.reshape({-1, count}),
          .zero = {},
          .type = options.type,
          .minimum = best.minimum.reshape({-1, count})};
}

}  // namespace vqround
