#include "grid/lattice_fit.h"

#include "grid/group_factors.h"
#include "kernels/vectors.h"

namespace vqround {

Grid span_lattice(const Tensor& weight, const Tensor& importance, GridType type) {
  // The best sub-scale often lies above the one that a group's size suggests, and compensation adds to that size.
  constexpr double headroom = 1.5;
  const GridTraits& traits = traits_of(type);
  const int64_t groups = weight.size(1) / traits.group_size;
  const Tensor costs = importance.reshape({-1, 1, groups, traits.group_size});
  const Tensor squares = weight.square().reshape({costs.size(0), -1, groups, traits.group_size}).mul_(costs);
  const Tensor scales = (squares.sum(3) / costs.sum(3)).sqrt_().flatten(0, 1) / traits.lattice.usual_level;
  const Tensor largest = scales.unflatten(1, {-1, traits.block_size / traits.group_size}).amax(2);
  const Grid grid = {traits.bits, false, nonzero_half(largest * (headroom / traits.most_sub_scale)), {}, type};
  return with_factors(grid, storable_scale(traits, scales / per_weight(grid.scale, groups)), {});
}

Quantized nearest_vectors(const Tensor& weight, const Tensor& importance, const Grid& grid) {
  constexpr int64_t step = ColumnView::most_columns;
  const int64_t group_size = grid.traits().group_size;
  const GroupFactors factors = factors_of(grid);
  const Tensor costs = importance.reshape({-1, weight.size(1)});
  const Tensor codes = weight.new_empty(weight.sizes(), at::kByte);
  for (int64_t first = 0; first < weight.size(1); first += step) {
    const Tensor values = weight.narrow(1, first, step).t().clone(at::MemoryFormat::Contiguous);
    const Tensor room = values.new_zeros({3, step, values.size(1)});
    const ColumnBlock block = {values,
                               values.clone(),
                               {grid.levels(), room[0], room[1]},
                               {},
                               room[2],
                               factors.groups(first / group_size, step / group_size),
                               costs.narrow(1, first, step)};
    round_vectors(block, grid.type);
    codes.narrow(1, first, step).copy_(block.codes.t());
  }
  return {with_factors(grid, factors), codes};
}

}  // namespace vqround
