#include "kernels/fixed_point.h"

#include <bit>

#include "kernels/cpu/fixed_point.h"
#include "kernels/cuda/kernels.h"
#include "kernels/dispatch.h"
#include "kernels/reference/twins.h"

namespace vqround {
namespace {

/// Sums what `body(begin, end, sums)` adds up over parts of [0, size). Each thread has zeroed sums of its own.
template <class Number, class Body>
Tensor sum_over_parts(int64_t size, int64_t length, const Body& body) {
  const Tensor sums = at::zeros({thread_count(), length}, c10::CppTypeToScalarType<Number>::value);
  Number* data = sums.data_ptr<Number>();
  parallel_parts(size, [&](int64_t part, int64_t begin, int64_t end) { body(begin, end, data + part * length); });
  return sums.size(0) == 1 ? sums[0] : sums.sum(0);
}

Tensor transposed(const Tensor& matrix) {
  const Tensor from = matrix.contiguous();
  const int64_t rows = from.size(0);
  const int64_t columns = from.size(1);
  Tensor to = at::empty({columns, rows});
  parallel_parts(columns, [&](int64_t, int64_t begin, int64_t end) {
    cpu::transpose(from.const_data_ptr<float>(), rows, columns, begin, end, to.data_ptr<float>());
  });
  return to;
}

GridView view_of(const Grid& grid) {
  const int64_t blocks = grid.scale.size(1);
  // A block has a power of two of groups, or else all those of its row.
  const auto groups_a_block = static_cast<uint64_t>(grid.groups() / blocks);
  return {.levels = grid.levels(),
          .groups = grid.groups(),
          .blocks = blocks,
          .block_shift = static_cast<int>(std::bit_width(groups_a_block - 1)),
          .has_fp8_sub_scales = grid.traits().sub_scale == SubScale::fp8,
          .shared_zero = static_cast<float>(grid.traits().zero),
          .scale = grid.scale.const_data_ptr<float>(),
          .zero = data_or_null<float>(grid.zero),
          .sub_scale = data_or_null<int8_t>(grid.sub_scale),
          .minimum = data_or_null<float>(grid.minimum),
          .sub_minimum = data_or_null<int8_t>(grid.sub_minimum)};
}

}  // namespace

FixedPointView view_of(const FixedPointWeights& fixed) {
  const bool has_codebook = fixed.offsets.defined();
  return {.values = fixed.values.data_ptr(),
          .wide = fixed.values.scalar_type() == at::kShort,
          .fraction_bits = fixed.fraction_bits,
          .remainder_lead = fixed.remainder_lead(),
          .remainder_unit = fixed.remainder_unit(),
          .columns = fixed.values.size(1),
          .grid = view_of(fixed.grid),
          .indices = has_codebook ? fixed.indices.const_data_ptr<uint16_t>() : nullptr,
          .offsets = has_codebook ? fixed.offsets.const_data_ptr<float>() : nullptr,
          .dim = has_codebook ? fixed.offsets.size(1) : 1,
          .straight_through = fixed.straight_through};
}

void decode_rows(const FixedPointWeights& fixed, int64_t first, const Tensor& out) {
  if (kernels_for(out) == Kernels::cuda) return cuda::decode_rows(fixed, first, out);
  if (!use_cpu_kernels(out)) return reference::decode_rows(fixed, first, out);
  const FixedPointView view = view_of(fixed);
  parallel_parts(out.size(0), [&](int64_t, int64_t begin, int64_t end) {
    cpu::decode(view, first + begin, first + end, out.data_ptr<float>() + begin * view.columns);
  });
}

Tensor decoded_rows(const FixedPointWeights& fixed, int64_t first, int64_t count, ScalarType type) {
  const ScalarType written = kernels_for(fixed.grid.scale) == Kernels::cuda ? type : at::kFloat;
  const Tensor rows = at::empty({count, fixed.values.size(1)}, fixed.grid.scale.options().dtype(written));
  decode_rows(fixed, first, rows);
  return rows.to(type);
}

Tensor hard_codes(const FixedPointWeights& fixed) {
  if (kernels_for(fixed.values) == Kernels::cuda) return cuda::hard_codes(fixed);
  if (!use_cpu_kernels(fixed.values)) return reference::hard_codes(fixed);
  const FixedPointView view = view_of(fixed);
  Tensor codes = at::empty(fixed.values.sizes(), at::kByte);
  parallel_parts(codes.size(0), [&](int64_t, int64_t begin, int64_t end) {
    cpu::round_to_codes(view, begin, end, codes.data_ptr<uint8_t>() + begin * view.columns);
  });
  return codes;
}

void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum) {
  if (kernels_for(sum) == Kernels::cuda) return cuda::add_offset_gradient(fixed, first, row_gradient, sum);
  if (!use_cpu_kernels(sum)) return reference::add_offset_gradient(fixed, first, row_gradient, sum);
  const FixedPointView view = view_of(fixed);
  sum.view(-1).add_(
      sum_over_parts<float>(row_gradient.size(0), sum.numel(), [&](int64_t begin, int64_t end, float* to) {
        cpu::scatter_gradient(view, first + begin, first + end, row_gradient.data_ptr<float>() + begin * view.columns,
                              to);
      }));
}

Tensor sparse_offset_gradient(const FixedPointWeights& fixed, const Tensor& x, const Tensor& y_gradient) {
  if (!use_cpu_kernels(x)) return reference::sparse_offset_gradient(fixed, x, y_gradient);
  const FixedPointView view = view_of(fixed);
  const Tensor inputs = transposed(x);
  const Tensor outputs = transposed(y_gradient);
  const auto rows = [&](int64_t begin, int64_t end, float* to) {
    cpu::sparse_gradient(view, begin, end, inputs.const_data_ptr<float>(), outputs.const_data_ptr<float>(), x.size(0),
                         to);
  };
  return sum_over_parts<float>(outputs.size(0), fixed.offsets.numel(), rows).view_as(fixed.offsets);
}

Tensor count_by_decidedness(const FixedPointWeights& fixed) {
  if (kernels_for(fixed.values) == Kernels::cuda) return cuda::count_by_decidedness(fixed);
  if (!use_cpu_kernels(fixed.values)) return reference::count_by_decidedness(fixed);
  const FixedPointView view = view_of(fixed);
  return sum_over_parts<int64_t>(
      fixed.values.size(0), decidedness_levels,
      [&](int64_t begin, int64_t end, int64_t* to) { cpu::count_levels(view, begin, end, decidedness_levels, to); });
}

Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level) {
  if (kernels_for(fixed.values) == Kernels::cuda) return cuda::harden_from_level(fixed, level);
  if (!use_cpu_kernels(fixed.values)) return reference::harden_from_level(fixed, level);
  const FixedPointView view = view_of(fixed);
  const int64_t entries = fixed.offsets.numel();
  const auto from_level = level.item<int64_t>();
  const Tensor sums =
      sum_over_parts<float>(fixed.values.size(0), 2 * entries, [&](int64_t begin, int64_t end, float* to) {
        cpu::harden(view, begin, end, decidedness_levels, from_level, to, to + entries);
      });
  return {sums.slice(0, 0, entries).view_as(fixed.offsets), sums.slice(0, entries).view_as(fixed.offsets)};
}

}  // namespace vqround
