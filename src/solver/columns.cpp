#include "solver/columns.h"

#include <ATen/ops/linspace.h>

#include "grid/group_factors.h"
#include "kernels/products.h"
#include "kernels/vectors.h"

namespace vqround {
namespace {

/// Errors pass from column to column within a block of this many, and on to the other blocks in one product.
constexpr int64_t block_size = ColumnView::most_columns;

/// A batch of B matrices on their way to codes, each in its own solving order. Unless a shape is given, they are
/// transposed and side by side as [K, B × N], so that a column is contiguous.
class ColumnSolver {
 public:
  ColumnSolver(const Tensor& weight, const Hessian& hessian, const Grid& grid)
      : hessian_(hessian.as_batch()),
        batch_(hessian_.order.size(0)),
        grid_(grid),
        group_size_(weight.size(1) / grid.groups()) {
    const Tensor group = hessian_.order.div(group_size_, "floor");
    target_ = reordered(weight.t().contiguous(), hessian_.order);
    affine_ = group_affine(grid).map([&](const Tensor& part) { return reordered(part.t().contiguous(), group); });
    codes_ = at::empty(target_.sizes(), target_.options());
    TORCH_CHECK(!grid.traits().is_lattice() || hessian.ordering == Ordering::vectors,
                "this order would break up vectors");
    if (hessian.ordering == Ordering::columns || grid.traits().is_configurable()) return;
    group_order_ = group.slice(1, 0, {}, group_size_);
    factors_ = reordered(factors_of(grid), group_order_);
  }

  /// GPTQ's pass. Returns each column as it was, compensated, when it was rounded.
  ///
  /// Compensation has moved a group's weights since its grid was fitted, and will move them further. So where the order
  /// allows it, the kernel chooses each group's grid again when its turn comes.
  Tensor compensate() {
    Tensor values = target_.clone();
    const Tensor importance = hessian_.pivots.square();
    for (int64_t begin = 0; begin < values.size(0); begin += block_size) {
      const int64_t end = std::min(begin + block_size, values.size(0));
      ColumnBlock block = block_at(begin, values.slice(0, begin, end), target_.slice(0, begin, end), hessian_.feedback);
      if (factors_) block.factors = factors_->groups(begin / group_size_, (end - begin) / group_size_);
      block.importance = importance.slice(1, begin, end);
      const Tensor errors = round(block);
      if (end < values.size(0))
        add_product(values.slice(0, end), hessian_.feedback.slice(1, begin, end).slice(2, end).mT(), errors, -1);
    }
    if (factors_) grid_ = with_factors(grid_, reordered(*factors_, group_order_.argsort()));
    return values;
  }

  /// The value of each weight, [B × N, K], that leaves the least error while all the others stay as they are rounded.
  /// That is Q + (W − Q) H / diag(H). The `compensated` values are Q + (W − Q) R / pivots, so only Rᵀ is left to apply.
  Tensor optimum(const Tensor& compensated) const {
    const Tensor now = rounded();
    const Tensor misses = (now - compensated).mul_(for_rows(hessian_.pivots.square()));
    const Tensor slopes = now.new_zeros(now.sizes());
    for (int64_t begin = 0; begin < now.size(0); begin += block_size) {
      const int64_t end = begin + block_size;
      add_product(slopes.slice(0, begin, end), hessian_.feedback.slice(1, begin, end).slice(2, begin),
                  misses.slice(0, begin), 1);
    }
    return now.addcdiv_(slopes, for_rows(hessian_.diagonal)).t().contiguous();
  }

  /// One pass of coordinate descent, which can only lower the error. Keeps `optimum` [B × N, K] up to date, which is
  /// cheap because few codes change.
  void descend(const Tensor& optimum) {
    const Tensor anchors = rounded();
    for (int64_t begin = 0; begin < optimum.size(1); begin += block_size) {
      const auto part = [&](const Tensor& all) { return all.slice(0, begin, begin + block_size); };
      ColumnBlock block =
          block_at(begin, part(optimum.t()).clone(at::MemoryFormat::Contiguous), part(anchors), hessian_.descent);
      block.importance = hessian_.diagonal.slice(1, begin, begin + block_size);
      // A CPU skips the codes that stay, so it needs exact zeros for those, which the errors may not be.
      const Tensor before = optimum.is_cpu() ? levels_at(affine_.levels, block.codes.clone()) : Tensor();
      const Tensor errors = round(block);
      const Tensor rise = before.defined()
                              ? (levels_at(affine_.levels, block.codes) - before).mul_(block.affine.scale).t()
                              : errors.neg_().t();
      const Tensor descent = hessian_.descent.slice(1, begin, begin + block_size);
      if (batch_ == 1) {
        add_sparse_product(optimum, rise, descent[0]);
      } else {
        optimum.unflatten(0, {batch_, -1}).baddbmm_(rise.unflatten(0, {batch_, -1}), descent);
      }
    }
  }

  /// What the `compensated` values' rounding adds to each row's error, [B × N].
  Tensor row_errors(const Tensor& compensated) const {
    return (rounded() - compensated).mul_(pivots()).square_().sum(0);
  }

  Tensor rounded() const { return affine_.values(codes_); }
  Tensor steps(const Tensor& values) const { return affine_.steps(values); }
  Tensor pivots() const { return for_rows(hessian_.pivots); }
  const Tensor& codes() const { return codes_; }
  const Tensor& zero() const { return affine_.zero; }
  const Grid& grid() const { return grid_; }

  /// Back to [B × N, K] in the inputs' own order.
  Rounded restored(const Rounded& columns) const {
    return {columns.grid, reordered(columns.position, hessian_.order.argsort()).t().contiguous()};
  }

 private:
  Tensor round(const ColumnBlock& block) const {
    return grid_.traits().is_lattice() ? round_vectors(block, grid_.type) : round_columns(block);
  }

  /// [C, B × N] as a view [B, C, N].
  Tensor by_matrix(const Tensor& columns) const { return columns.unflatten(1, {batch_, -1}).transpose(0, 1); }

  /// A value for each column of each matrix, [B, K], in a shape that broadcasts with the columns.
  Tensor for_rows(const Tensor& values) const {
    return batch_ == 1 ? values.t() : per_weight(values.t(), codes_.size(1));
  }

  /// Each matrix's part of `columns` in its own `order` [B, C].
  Tensor reordered(const Tensor& columns, const Tensor& order) const {
    const Tensor places = (order.t() * batch_ + at::arange(batch_, order.options())).flatten();
    return columns.reshape({columns.size(0) * batch_, -1}).index_select(0, places).view({order.size(1), -1});
  }

  GroupFactors reordered(GroupFactors factors, const Tensor& order) const {
    for (Tensor* part : {&factors.scale_unit, &factors.scale, &factors.minimum_unit, &factors.minimum}) {
      if (part->defined()) *part = reordered(*part, order);
    }
    return factors;
  }

  /// columns += factor × `left` [B, ·, ·] times `right`, for each matrix.
  void add_product(const Tensor& columns, const Tensor& left, const Tensor& right, double factor) const {
    if (batch_ == 1) return void(columns.addmm_(left[0], right, 1, factor));
    by_matrix(columns).baddbmm_(left, by_matrix(right), 1, factor);
  }

  /// The columns that start at `begin`, whose `values` and `anchors` are given.
  ColumnBlock block_at(int64_t begin, const Tensor& values, const Tensor& anchors, const Tensor& coupling) const {
    const int64_t count = values.size(0);
    const auto part = [&](const Tensor& all) { return all.narrow(0, begin, count); };
    return {values, anchors, affine_.map(part), coupling.narrow(1, begin, count).narrow(2, begin, count), part(codes_)};
  }

  Hessian hessian_;
  int64_t batch_;
  Grid grid_;
  int64_t group_size_;
  Tensor group_order_;  ///< [B, G]
  std::optional<GroupFactors> factors_;
  Tensor target_, codes_;
  AffineGrid affine_;
};

}  // namespace

Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options) {
  ColumnSolver solver(weight, hessian, grid);
  Tensor values = solver.compensate();
  if (grid.traits().is_lattice()) {
    if (options.sweeps > 0) {
      const Tensor optimum = solver.optimum(values);
      for (int64_t sweep = 0; sweep < options.sweeps; ++sweep) solver.descend(optimum);
    }
    // A weight that moved on its own would leave the lattice, so none gets a remainder.
    return solver.restored(rounded_at(solver.grid(), solver.codes(), values.zero_()));
  }
  if (options.remainder == Remainder::paper) {
    const Tensor error = (values - solver.rounded()).mul_(solver.pivots());
    const Tensor steps = solver.steps(values);
    const Tensor below = steps.floor();
    return solver.restored(rounded_at(solver.grid(), below + solver.zero(), (steps - below - error).clamp_(0, 1)));
  }
  const bool starts_at_optimum = options.remainder != Remainder::fraction;
  if (options.sweeps > 0 || starts_at_optimum) {
    const Tensor optimum = solver.optimum(values);
    for (int64_t sweep = 0; sweep < options.sweeps; ++sweep) solver.descend(optimum);
    if (starts_at_optimum) values = optimum.t().contiguous();
  }
  const auto start = options.remainder == Remainder::joint ? joint_start : around_codes;
  return solver.restored(start(solver.grid(), solver.codes(), solver.steps(values).add_(solver.zero())));
}

Grid best_scales(const Tensor& weight, const Hessian& hessian, const Grid& grid, int64_t trials,
                 const ScaleTypes& types) {
  constexpr double least = 0.99, most = 1.05;
  const int64_t rows = weight.size(0);
  const Tensor factors = at::linspace(least, most, trials, weight.options());
  // A turn of the solver has few rows, so several trials run side by side, as further rows of each matrix.
  std::vector<Tensor> errors;
  for (const Tensor& some : factors.split(std::max<int64_t>(chunk_rows(weight.size(1), weight.device()) / rows, 1))) {
    const auto repeated = [&](const Tensor& all) {
      return all.unsqueeze(1).expand({-1, some.size(0), -1}).flatten(0, 1);
    };
    ColumnSolver solver(repeated(weight), hessian,
                        scaled_grid(grid.map(repeated), some.repeat({rows}).unsqueeze(1), types));
    errors.push_back(solver.row_errors(solver.compensate()).view({rows, -1}));
  }
  return scaled_grid(grid, factors.index_select(0, at::cat(errors, 1).argmin(1)).unsqueeze(1), types);
}

// The Hessians only approximate what a flip costs, and flips that are free one by one are not free together. So no
// weight starts at a tie, where the noise of a single step would flip it. Those that the Hessians would rather flip
// start nearest to one.
Rounded joint_start(const Grid& grid, const Tensor& codes, const Tensor& position) {
  constexpr double trust = 0.7, reach = 0.5 - 1.0 / 16;
  return around_codes(grid, codes, (position - codes).mul_(trust).clamp_(-reach, reach).add_(codes));
}

}  // namespace vqround
