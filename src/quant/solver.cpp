#include "quant/solver.h"

#include "kernels/search.h"

namespace vqround {
namespace {

/// One matrix on its way to codes. Everything is transposed and in solving order, [K, N], so a column is contiguous.
class ColumnSolver {
 public:
  ColumnSolver(const Tensor& weight, const Hessian& hessian, const Grid& grid) : hessian_(hessian), top_(grid.top()) {
    const Tensor group = hessian.order.div(weight.size(1) / grid.scale.size(1), "floor");
    target_ = weight.t().contiguous().index_select(0, hessian.order);
    scale_ = grid.scale.t().contiguous().index_select(0, group);
    zero_ = grid.zero.t().contiguous().index_select(0, group);
    codes_ = at::empty(target_.sizes(), target_.options());
  }

  /// GPTQ's pass. Returns each column as it was, compensated, when it was rounded.
  Tensor compensate() {
    Tensor values = target_.clone();
    sweep(values, {}, hessian_.inverse_factor / hessian_.inverse_factor.diagonal().unsqueeze(1));
    return values;
  }

  /// One pass of coordinate descent, which can only lower the error.
  void descend() { sweep(optimum(), rounded(), -hessian_.matrix / hessian_.matrix.diagonal()); }

  /// The value of each weight that leaves the least error while all the others stay as they are rounded.
  Tensor optimum() const {
    const Tensor now = rounded();
    return now.addcdiv_(hessian_.matrix.mm(target_ - now), hessian_.matrix.diagonal().unsqueeze(1));
  }

  Tensor rounded() const { return (codes_ - zero_).mul_(scale_); }
  Tensor steps(const Tensor& values) const { return values / scale_; }
  const Tensor& codes() const { return codes_; }
  const Tensor& zero() const { return zero_; }

  /// Back to [N, K] in the inputs' own order.
  Tensor restored(const Tensor& columns) const {
    return columns.index_select(0, hessian_.order.argsort()).t().contiguous();
  }

 private:
  /// Errors pass from column to column within a block, and on to the later blocks in one product.
  void sweep(const Tensor& values, const Tensor& anchors, const Tensor& coupling) {
    constexpr int64_t block_size = 128;
    for (int64_t begin = 0; begin < values.size(0); begin += block_size) {
      const int64_t end = begin + block_size;
      const auto part = [&](const Tensor& all) { return all.defined() ? all.slice(0, begin, end) : all; };
      const Tensor errors = round_columns(
          {part(values), part(anchors), part(scale_), part(zero_), part(coupling).slice(1, begin, end), part(codes_)},
          top_);
      values.slice(0, end).addmm_(part(coupling).slice(1, end).t(), errors, 1, -1);
    }
  }

  const Hessian& hessian_;
  int top_;
  Tensor target_, scale_, zero_, codes_;
};

/// A start as near to `position`, in codes, as can be while it still hardens to exactly `codes`.
Rounded around_codes(const Grid& grid, const Tensor& codes, const Tensor& position) {
  constexpr double reach = 0.5 - 1e-6;
  const Tensor shift = (position - codes).clamp_(-reach, reach);
  const Tensor whole = shift.floor();
  return {grid, codes + whole, shift - whole};
}

}  // namespace

Quantized harden(const Rounded& rounded) {
  return {rounded.grid, (rounded.base + (rounded.remainder >= 0.5)).clamp_(0, rounded.grid.top()).to(at::kByte)};
}

Rounded round_nearest(const Tensor& weight, const Grid& grid) {
  const int64_t columns = weight.size(1);
  const Tensor position = (weight / per_weight(grid.scale, columns)).add_(per_weight(grid.zero, columns));
  return around_codes(grid, nearest_codes(weight, grid), position);
}

Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options) {
  ColumnSolver solver(weight, hessian, grid);
  const Tensor values = solver.compensate();
  if (options.remainder == Remainder::paper) {
    const Tensor error = (values - solver.rounded()) / hessian.inverse_factor.diagonal().unsqueeze(1);
    const Tensor steps = solver.steps(values);
    const Tensor below = steps.floor();
    return {grid, solver.restored(below + solver.zero()), solver.restored((steps - below - error).clamp_(0, 1))};
  }
  for (int64_t sweep = 0; sweep < options.sweeps; ++sweep) solver.descend();
  const Tensor position =
      solver.steps(options.remainder == Remainder::optimum ? solver.optimum() : values) + solver.zero();
  return around_codes(grid, solver.restored(solver.codes()), solver.restored(position));
}

}  // namespace vqround
