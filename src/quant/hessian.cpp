#include "quant/hessian.h"

#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>

#include "base/errors.h"

namespace vqround {
namespace {

/// Reverses the rows and columns, and divides each column by minus its diagonal entry.
Tensor as_coupling(const Tensor& reversed) {
  const Tensor matrix = reversed.flip({0, 1}).contiguous();
  return matrix.div_(-matrix.diagonal());
}

}  // namespace

Hessian factorize(Tensor upper, const InitOptions& options) {
  const int64_t size = upper.size(0);
  const auto mean = upper.diagonal().mean().item<double>();
  if (!std::isfinite(mean)) {
    refuse(
        "the model's activations overflow fp32 on the calibration text: check that the float model works, with eval");
  }
  Hessian hessian;
  hessian.order = options.order ? upper.diagonal().argsort(/*stable=*/true, 0, /*descending=*/true)
                                : at::arange(size, upper.options().dtype(at::kLong));
  // Cholesky's factor of H in reverse order is R in reverse order. Each line lets go of the copy before it.
  upper.triu_().diagonal().div_(2);
  upper = upper + upper.t();
  upper = upper.index_select(0, hessian.order.flip(0));
  const Tensor reversed = std::exchange(upper, {}).index_select(1, hessian.order.flip(0));

  const double unit = mean > 0 ? mean : 1;
  for (double damping = options.damping;; damping = std::max(10 * damping, 1e-4)) {
    reversed.diagonal().add_(damping * unit);
    hessian.damping += damping * unit;
    const auto [factor, failure] = at::linalg_cholesky_ex(reversed, /*upper=*/true);
    if (failure.item<int>() == 0) {
      hessian.pivots = factor.diagonal().flip(0);
      hessian.feedback = as_coupling(factor.t());
      if (std::isfinite(hessian.feedback.sum().item<double>())) break;
    }
    if (damping > size) fail("a Hessian of size {} does not factorize at any damping", size);
    hessian.was_raised = true;
  }
  hessian.diagonal = reversed.diagonal().flip(0);
  hessian.descent = as_coupling(reversed);
  hessian.descent.diagonal().zero_();
  return hessian;
}

Tensor solve(const Hessian& hessian, const Tensor& rows) {
  const Tensor half = at::linalg_solve_triangular(hessian.feedback.t(), rows.index_select(1, hessian.order),
                                                  /*upper=*/false, /*left=*/false);
  return at::linalg_solve_triangular(hessian.feedback, half.div_(hessian.pivots.square()), /*upper=*/true,
                                     /*left=*/false)
      .index_select(1, hessian.order.argsort());
}

}  // namespace vqround
