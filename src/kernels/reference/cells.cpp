#include <ATen/core/List.h>
#include <ATen/ops/bincount.h>

#include "kernels/reference/twins.h"

namespace vqround::reference {
namespace {

/// Some rows of a Cells value with every part expanded to [rows, K].
struct Expanded {
  Tensor code, remainder, is_soft, lift, scale, zero;
  Tensor entry;  ///< Into the flattened codebook; int64.
};

Expanded expand(const Cells& cells, int64_t first, int64_t rows) {
  const int64_t columns = cells.values.size(1);
  const auto per_weight = [&](const Tensor& per_group) {
    return per_group.narrow(0, first, rows).repeat_interleave(columns / per_group.size(1), 1);
  };
  const Tensor position = cells.values.narrow(0, first, rows).to(at::kFloat) / (1 << cells.fraction_bits);
  Expanded all;
  all.code = position.floor();
  all.remainder = position - all.code;
  all.is_soft = all.remainder > 0;
  all.lift = all.remainder;
  all.scale = per_weight(cells.scale);
  all.zero = per_weight(cells.zero);
  if (cells.offsets.defined()) {
    const int64_t dim = cells.offsets.size(1);
    const int64_t start = first * columns;
    const Tensor codewords = cells.indices.slice(0, start / dim, ceil_div(start + rows * columns, dim)).to(at::kLong);
    const Tensor entries = codewords.unsqueeze(1) * dim + at::arange(dim, codewords.options());
    all.entry = entries.view(-1).narrow(0, start % dim, rows * columns).view({rows, columns});
    all.lift = all.remainder + cells.offsets.take(all.entry);
  }
  return all;
}

Expanded expand(const Cells& cells) { return expand(cells, 0, cells.values.size(0)); }

Tensor rounded(const Expanded& all) { return all.code + (all.is_soft & (all.lift >= 0.5)); }

Tensor level_of(const Expanded& all) {
  return ((all.lift - 0.5).abs() * (2 * decidedness_levels)).clamp_max(decidedness_levels - 1).to(at::kLong);
}

/// Sums `values` [rows, K] by codebook entry. index_put_ sorts first on CUDA, so its result is reproducible there.
Tensor sum_by_entry(const Cells& cells, const Expanded& all, const Tensor& values) {
  const Tensor sums = at::zeros({cells.offsets.numel()}, values.options());
  const c10::List<std::optional<Tensor>> entries({all.entry.reshape(-1)});
  const Tensor flat = values.reshape(-1);
  if (sums.is_cpu()) return sums.index_add_(0, all.entry.reshape(-1), flat).view_as(cells.offsets);
  return sums.index_put_(entries, flat, true).view_as(cells.offsets);
}

}  // namespace

void decode_rows(const Cells& cells, int64_t first, const Tensor& out) {
  const Expanded all = expand(cells, first, out.size(0));
  const Tensor lift = cells.straight_through ? all.lift >= 0.5 : all.lift.clamp(0, 1);
  out.copy_(all.scale * (all.code - all.zero + lift * all.is_soft));
}

Tensor hard_codes(const Cells& cells) { return rounded(expand(cells)).to(at::kByte); }

void add_offset_gradient(const Cells& cells, int64_t first, const Tensor& row_gradient, const Tensor& sum) {
  const Expanded all = expand(cells, first, row_gradient.size(0));
  const Tensor moves = all.is_soft & (all.lift >= 0) & (all.lift <= 1);
  sum.add_(sum_by_entry(cells, all, row_gradient * all.scale * moves));
}

Tensor sparse_offset_gradient(const Cells& cells, const Tensor& x, const Tensor& y_gradient) {
  Tensor sum = at::zeros(cells.offsets.sizes(), x.options());
  reference::add_offset_gradient(cells, 0, y_gradient.t().mm(x), sum);
  return sum;
}

Tensor count_by_decidedness(const Cells& cells) {
  const Expanded all = expand(cells);
  return at::bincount(level_of(all).masked_select(all.is_soft), {}, decidedness_levels);
}

Members harden_from_level(const Cells& cells, const Tensor& level) {
  const Expanded all = expand(cells);
  const Tensor stays = all.is_soft & (level_of(all) < level);
  cells.values.copy_(at::where(stays, all.code + all.remainder, rounded(all)) * (1 << cells.fraction_bits));
  return {sum_by_entry(cells, all, stays.to(at::kFloat)), sum_by_entry(cells, all, all.remainder * stays)};
}

}  // namespace vqround::reference
