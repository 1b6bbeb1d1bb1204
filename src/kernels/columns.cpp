#include "kernels/columns.h"

#include "device/threads.h"
#include "kernels/cpu/columns.h"
#include "kernels/cuda/kernels.h"
#include "kernels/dispatch.h"
#include "kernels/reference/twins.h"

namespace vqround {
namespace {

float* writable_or_null(const Tensor& tensor) { return tensor.defined() ? tensor.data_ptr<float>() : nullptr; }

SearchView search_view(const GroupFactors& factors, const Tensor& importance) {
  const GridTraits& traits = traits_of(factors.type);
  TORCH_CHECK(traits.group_size == SearchView::most_columns || traits.group_size == SearchView::most_columns / 2,
              "the kernels search only groups of 16 or 32");
  return {.group_size = traits.group_size,
          .rules = candidate_rules(traits),
          .zero = static_cast<float>(traits.zero),
          .importance = importance.const_data_ptr<float>(),
          .scale_unit = factors.scale_unit.const_data_ptr<float>(),
          .minimum_unit = data_or_null<float>(factors.minimum_unit),
          .scale_factor = factors.scale.data_ptr<float>(),
          .minimum_factor = writable_or_null(factors.minimum)};
}

/// Calls `kernel` with ranges of the rows that lie within one matrix, in whole vectors as far as they go.
void share_out_rows(const ColumnView& view, void (*kernel)(const ColumnView&, int64_t, int64_t)) {
  const int64_t each = ceil_div(view.rows_each, cpu::row_group);
  parallel_parts(view.rows / view.rows_each * each, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      const int64_t start = part / each * view.rows_each, first = part % each * cpu::row_group;
      kernel(view, start + first, start + std::min(first + cpu::row_group, view.rows_each));
    }
  });
}

}  // namespace

GroupFactors GroupFactors::groups(int64_t first, int64_t count) const {
  const auto some = [=](const Tensor& all) { return all.defined() ? all.narrow(0, first, count) : all; };
  return {type, some(scale_unit), some(scale), some(minimum_unit), some(minimum)};
}

CandidateRules candidate_rules(const GridTraits& traits) {
  constexpr StorableNumbers halves = {-65504, 65504, 0x1p-10, 0x1p-24}, powers = {0x1p-24, 0x1p15, 1, 0x1p-24};
  if (traits.has_power_scale) return {3, false, false, false, 0.5, powers, powers};
  const auto least = static_cast<float>(traits.least_sub_scale), most = static_cast<float>(traits.most_sub_scale);
  const bool is_plain = traits.sub_scale == SubScale::none, is_whole = traits.sub_scale == SubScale::whole;
  return {.steps = traits.has_minimum ? 11 : 25,
          .has_minimum = traits.has_minimum,
          .has_mirror = is_plain ? !traits.has_minimum : least < 0,
          .is_whole = is_whole,
          // With even levels, a step moves the outermost by a seventh of a gap.
          .relative_step = traits.has_matrix_scale() ? 0.05F : static_cast<float>(0.3 / ((1 << traits.bits) - 1)),
          .scales = is_plain   ? halves
                    : is_whole ? StorableNumbers{least, most, 0, 1}
                               : StorableNumbers{0x1p-9, most, 0x1p-3, 0x1p-9},
          .minima = is_plain ? halves : StorableNumbers{0, most, 0, 1}};
}

ColumnView view_of(const ColumnBlock& block, const Tensor& errors) {
  TORCH_CHECK(block.values.size(0) <= ColumnView::most_columns, "a block of ", block.values.size(0),
              " columns is too large");
  const auto& [levels, scale, zero, minimum] = block.affine;
  return {.values = block.values.data_ptr<float>(),
          .anchors = (block.anchors.defined() ? block.anchors : block.values).const_data_ptr<float>(),
          .scale = scale.data_ptr<float>(),
          .zero = zero.const_data_ptr<float>(),
          .minimum = writable_or_null(minimum),
          .coupling = data_or_null<float>(block.coupling),
          .codes = block.codes.data_ptr<float>(),
          .errors = errors.data_ptr<float>(),
          .columns = errors.size(0),
          .rows = errors.size(1),
          .rows_each = errors.size(1) / (block.coupling.defined() ? block.coupling : block.importance).size(0),
          .levels = levels,
          .search = block.factors ? search_view(*block.factors, block.importance) : SearchView()};
}

Tensor round_columns(const ColumnBlock& block) {
  if (kernels_for(block.values) == Kernels::reference) return reference::round_columns(block);
  // A CPU gathers what a column takes from the earlier ones, and a GPU spreads what it gives to the later ones.
  const bool on_cpu = use_cpu_kernels(block.values);
  ColumnBlock own = block;
  own.coupling = (on_cpu ? block.coupling.mT() : block.coupling).contiguous();
  own.importance = block.factors ? block.importance.contiguous() : Tensor();
  Tensor errors = block.values.new_empty(block.values.sizes());
  const ColumnView view = view_of(own, errors);
  if (on_cpu) {
    share_out_rows(view, cpu::round_columns);
  } else {
    cuda::round_columns(view, own);
  }
  return errors;
}

void improve_factors(const Tensor& values, const Tensor& importance, const GroupFactors& factors) {
  if (kernels_for(values) == Kernels::reference) return reference::improve_factors(values, importance, factors);
  const Tensor weights = values.contiguous(), costs = importance.contiguous();
  ColumnView view = {};
  view.values = weights.data_ptr<float>();
  view.columns = values.size(0);
  view.rows = values.size(1);
  view.rows_each = view.rows / importance.size(0);
  view.levels = levels_of(factors.type, 0);
  view.search = search_view(factors, costs);
  if (use_cpu_kernels(values)) return share_out_rows(view, cpu::improve_factors);
  cuda::improve_factors(view,
                        {weights, costs, factors.scale_unit, factors.scale, factors.minimum_unit, factors.minimum});
}

}  // namespace vqround
