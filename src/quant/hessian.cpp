#include "quant/hessian.h"

#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>

#include "base/errors.h"

namespace vqround {

Tensor mirrored(const Tensor& upper) { return upper.triu().add_(upper.triu(1).t()); }

Hessian factorize(const Tensor& upper, const InitOptions& options) {
  const int64_t size = upper.size(0);
  const Tensor diagonal = upper.diagonal();
  const auto mean = diagonal.mean().item<double>();
  if (!std::isfinite(mean)) {
    refuse(
        "the model's activations overflow fp32 on the calibration text: check that the float model works, with eval");
  }
  Hessian hessian;
  hessian.matrix = mirrored(upper);
  hessian.order = at::arange(size, upper.options().dtype(at::kLong));
  if (options.order) {
    hessian.order = diagonal.argsort(/*stable=*/true, 0, /*descending=*/true);
    hessian.matrix = hessian.matrix.index_select(0, hessian.order).index_select(1, hessian.order);
  }
  const double unit = mean > 0 ? mean : 1;
  for (double damping = options.damping;; damping = std::max(10 * damping, 1e-4)) {
    hessian.matrix.diagonal().add_(damping * unit);
    // Factorizing with the order reversed gives H = R Rᵀ with R upper, so U = R⁻¹ and H is never inverted.
    const auto [reversed, failure] = at::linalg_cholesky_ex(hessian.matrix.flip({0, 1}));
    if (failure.item<int>() == 0) {
      hessian.inverse_factor =
          at::linalg_solve_triangular(reversed.flip({0, 1}), at::eye(size, upper.options()), /*upper=*/true)
              .contiguous();
      if (std::isfinite(hessian.inverse_factor.sum().item<double>())) return hessian;
    }
    if (damping > size) fail("a Hessian of size {} does not factorize at any damping", size);
    hessian.was_raised = true;
  }
}

}  // namespace vqround
