#include "quant/solver.h"

#include "kernels/products.h"
#include "kernels/search.h"

namespace vqround {
namespace {

/// Errors pass from column to column within a block of this many, and on to the other blocks in one product.
constexpr int64_t block_size = 128;

/// One matrix on its way to codes, in solving order. Unless a shape is given, it is transposed to [K, N], so that a
/// column is contiguous.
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
    for (int64_t begin = 0; begin < values.size(0); begin += block_size) {
      const int64_t end = begin + block_size;
      const Tensor errors =
          round_block(begin, values.slice(0, begin, end), target_.slice(0, begin, end), hessian_.feedback);
      values.slice(0, end).addmm_(hessian_.feedback.slice(0, begin, end).slice(1, end).t(), errors, 1, -1);
    }
    return values;
  }

  /// The value of each weight, [N, K], that leaves the least error while all the others stay as they are rounded.
  /// That is Q + (W − Q) H / diag(H). The `compensated` values are Q + (W − Q) R / pivots, so only Rᵀ is left to apply.
  Tensor optimum(const Tensor& compensated) const {
    const Tensor now = rounded();
    const Tensor misses = (now - compensated).mul_(hessian_.pivots.square().unsqueeze(1));
    for (int64_t begin = 0; begin < now.size(0); begin += block_size) {
      const int64_t end = begin + block_size;
      const Tensor slopes = hessian_.feedback.slice(0, begin, end).slice(1, begin).mm(misses.slice(0, begin));
      now.slice(0, begin, end).addcdiv_(slopes, hessian_.diagonal.slice(0, begin, end).unsqueeze(1));
    }
    return now.t().contiguous();
  }

  /// One pass of coordinate descent, which can only lower the error. Keeps `optimum` [N, K] up to date, which is
  /// cheap because few codes change.
  void descend(const Tensor& optimum) {
    for (int64_t begin = 0; begin < optimum.size(1); begin += block_size) {
      const auto part = [&](const Tensor& all) { return all.slice(0, begin, begin + block_size); };
      const Tensor before = part(codes_).clone();
      round_block(begin, part(optimum.t()).clone(at::MemoryFormat::Contiguous),
                  (before - part(zero_)).mul_(part(scale_)), hessian_.descent);
      add_sparse_product(optimum, (part(codes_) - before).mul_(part(scale_)).t(), part(hessian_.descent));
    }
  }

  Tensor rounded() const { return (codes_ - zero_).mul_(scale_); }
  Tensor steps(const Tensor& values) const { return values / scale_; }
  const Tensor& codes() const { return codes_; }
  const Tensor& zero() const { return zero_; }

  /// Back to [N, K] in the inputs' own order.
  Rounded restored(const Rounded& columns) const {
    return {columns.grid, columns.position.index_select(0, hessian_.order.argsort()).t().contiguous()};
  }

 private:
  /// Rounds the block of columns that starts at `begin`, whose `values` and `anchors` are given. Returns its errors.
  Tensor round_block(int64_t begin, const Tensor& values, const Tensor& anchors, const Tensor& coupling) {
    const auto part = [&](const Tensor& all) { return all.slice(0, begin, begin + block_size); };
    return round_columns({values, anchors, part(scale_), part(zero_), part(part(coupling).t()).t(), part(codes_)},
                         top_);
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
    const Tensor optimum = solver.optimum(values);
    for (int64_t sweep = 0; sweep < options.sweeps; ++sweep) solver.descend(optimum);
    if (options.remainder == Remainder::optimum) values = optimum.t().contiguous();
  }
  return solver.restored(around_codes(grid, solver.codes(), solver.steps(values).add_(solver.zero())));
}

}  // namespace vqround
