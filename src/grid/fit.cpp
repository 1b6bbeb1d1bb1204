#include "grid/fit.h"

#include <ATen/ops/linspace.h>

#include "grid/affine_fit.h"
#include "grid/block_fit.h"
#include "grid/group_factors.h"
#include "grid/lattice_fit.h"
#include "kernels/search.h"

namespace vqround {
namespace {

/// Replaces each group's grid with the best of the candidates [N, G, C].
void keep_best(Grid& grid, const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero) {
  const Tensor best = grid_errors(weight, importance, scale, zero, grid.top()).argmin(2, true);
  grid.scale = scale.gather(2, best).squeeze(2);
  grid.zero = zero.gather(2, best).squeeze(2);
}

void search_grid(Grid& grid, const Tensor& weight, const Tensor& importance, const ScaleTypes& types) {
  constexpr int64_t coarse_steps = 16;
  constexpr int64_t fine_steps = 7;
  const Tensor full = grid.scale.unsqueeze(2);
  const Tensor coarse = representable(full * at::linspace(1, 0.25, coarse_steps, full.options()), types);

  // Narrowing a grid drops outliers, which often moves the best zero from where they put it to the middle.
  std::vector<Tensor> zeros = {grid.zero.unsqueeze(2).expand_as(coarse)};
  if (!grid.symmetric) {
    for (const int middle : {grid.top() / 2, grid.top() / 2 + 1})
      zeros.push_back(coarse.new_full(coarse.sizes(), middle));
  }
  keep_best(grid, weight, importance, coarse.repeat({1, 1, std::ssize(zeros)}), at::cat(zeros, 2));

  const Tensor nudges = at::linspace(-0.0375, 0.0375, fine_steps, full.options());
  const Tensor fine = representable(grid.scale.unsqueeze(2) + full * nudges, types);
  keep_best(grid, weight, importance, fine, grid.zero.unsqueeze(2).expand_as(fine));
}

}  // namespace

Tensor representable(Tensor scale, const ScaleTypes& types) {
  // The least positive fp16 value: a scale must not vanish in any type that may come to hold it.
  constexpr double least_scale = 0x1p-24;
  // Where activations are huge, correcting their drift can ask for weights that fp16 cannot reach.
  constexpr double most_half = 65504;
  for (const ScalarType type : types)
    scale = scale.clamp(least_scale, type == at::kHalf ? most_half : INFINITY).to(type).to(at::kFloat);
  return scale.clamp_min(least_scale);
}

Tensor representable_minimum(const Tensor& minimum, const ScaleTypes& types) {
  return representable(minimum.abs(), types).copysign_(minimum);
}

Grid scaled_grid(const Grid& grid, const Tensor& factors, const ScaleTypes& types) {
  Grid changed = grid;
  const Tensor exact = grid.scale * factors;
  const bool is_integer = grid.traits().is_configurable();
  changed.scale =
      (is_integer ? representable(exact.detach(), types) : nonzero_half(exact.detach())) + (exact - exact.detach());
  if (!grid.minimum.defined()) return changed;
  const Tensor minimum = grid.minimum * factors.detach();
  changed.minimum = is_integer ? representable_minimum(minimum, types) : nonzero_half(minimum);
  return changed;
}

Grid span_grid(const Tensor& low, const Tensor& high, const GridOptions& options, const ScaleTypes& types) {
  Grid grid = {static_cast<int>(options.bits), options.symmetric, {}, {}};
  const Tensor range = grid.symmetric ? 2 * high.maximum(-low) : high - low;
  grid.scale = representable(range / grid.top(), types);
  grid.zero = grid.symmetric ? low.new_full(low.sizes(), 1 << (grid.bits - 1))
                             : (low.abs() / grid.scale).round().clamp_max(grid.top());
  return grid;
}

Grid fit_grid(const Tensor& weight, const Tensor& importance, const GridOptions& options, const ScaleTypes& types) {
  if (options.traits().is_affine()) return fit_affine(weight, importance, options, types);
  if (options.traits().is_lattice())
    return span_lattice(weight, importance.defined() ? importance : weight.new_ones({weight.size(1)}), options.type);
  if (!options.traits().is_configurable()) {
    const Grid spanning = span_blocks(weight, options.type, options.largest_weight);
    return options.search ? search_groups(weight, importance, spanning) : spanning;
  }
  const int64_t group_size = options.group_size > 0 ? options.group_size : weight.size(1);
  const Tensor groups = weight.reshape({weight.size(0), -1, group_size});
  Grid grid = span_grid(groups.amin(2).clamp_max(0), groups.amax(2).clamp_min(0), options, types);
  if (options.search) search_grid(grid, weight, importance, types);
  return grid;
}

Grid empty_grid(int64_t outputs, int64_t inputs, GridOptions options, Device device) {
  options.search = false;
  return fit_grid(at::zeros({1, inputs}), {}, options, {}).map([&](const Tensor& row) {
    return at::empty({outputs, row.size(1)}, row.options().device(device));
  });
}

Tensor nearest_codes(const Tensor& weight, const Grid& grid) {
  TORCH_CHECK(!grid.traits().is_lattice(), "the weights of ", grid.traits().name, " cannot be rounded one by one");
  return weight_affine(grid, weight.size(1)).nearest_codes(weight);
}

Tensor dequantize(const Tensor& codes, const Grid& grid) {
  return weight_affine(grid, codes.size(1)).values(codes.to(at::kFloat));
}

}  // namespace vqround
