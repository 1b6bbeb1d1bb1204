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
    sweep(values, target_, hessian_.feedback, false);
    return values;
  }

  /// The value of each weight that leaves the least error while all the others stay as they are rounded.
  Tensor optimum() const {
    const Tensor now = rounded();
    return now.addmm_(hessian_.descent.t(), now - target_);
  }

  /// One pass of coordinate descent, which can only lower the error. Keeps `optimum` up to date.
  void descend(const Tensor& optimum) { sweep(optimum, rounded(), hessian_.descent, true); }

  Tensor rounded() const { return (codes_ - zero_).mul_(scale_); }
  Tensor steps(const Tensor& values) const { return values / scale_; }
  const Tensor& codes() const { return codes_; }
  const Tensor& zero() const { return zero_; }

  /// Back to [N, K] in the inputs' own order.
  Rounded restored(const Rounded& columns) const {
    return {columns.grid, columns.position.index_select(0, hessian_.order.argsort()).t().contiguous()};
  }

 private:
  /// Errors pass from column to column within a block, and on to the other blocks in one product.
  void sweep(const Tensor& values, const Tensor& anchors, const Tensor& coupling, bool also_back) {
    constexpr int64_t block_size = 128;
    for (int64_t begin = 0; begin < values.size(0); begin += block_size) {
      const int64_t end = begin + block_size;
      const auto part = [&](const Tensor& all) { return all.slice(0, begin, end); };
      const Tensor within = part(coupling).slice(1, begin, end);
      const Tensor errors =
          round_columns({part(values), part(anchors), part(scale_), part(zero_), within, part(codes_)}, top_);
      values.slice(0, end).addmm_(part(coupling).slice(1, end).t(), errors, 1, -1);
      if (!also_back) continue;
      part(values).addmm_(within.tril(-1).t(), errors, 1, -1);
      values.slice(0, 0, begin).addmm_(part(coupling).slice(1, 0, begin).t(), errors, 1, -1);
    }
  }

  const Hessian& hessian_;
  int top_;
  Tensor target_, scale_, zero_, codes_;
};

}  // namespace

Rounded solve_columns(const Tensor& weight, const Hessian& hessian, const Grid& grid, const InitOptions& options) {
  ColumnSolver solver(weight, hessian, grid);
  Tensor values = solver.compensate();
  if (options.remainder == Remainder::paper) {
    const Tensor error = (values - solver.rounded()).mul_(hessian.pivots.unsqueeze(1));
    const Tensor steps = solver.steps(values);
    const Tensor below = steps.floor();
    return solver.restored(rounded_at(grid, below + solver.zero(), (steps - below - error).clamp_(0, 1)));
  }
  if (options.sweeps > 0 || options.remainder == Remainder::optimum) {
    const Tensor optimum = solver.optimum();
    for (int64_t sweep = 0; sweep < options.sweeps; ++sweep) solver.descend(optimum);
    if (options.remainder == Remainder::optimum) values = optimum;
  }
  return solver.restored(around_codes(grid, solver.codes(), solver.steps(values).add_(solver.zero())));
}

}  // namespace vqround
