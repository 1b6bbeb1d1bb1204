#pragma once

#include "kernels/tensor.h"
#include "quant/options.h"

namespace vqround {

/// The damped curvature H of a layer's squared error, ready for the solver. Rows and columns are in solving order.
///
/// With H = R Rᵀ and R upper triangular, GPTQ's factor U of H⁻¹ is R⁻¹. The solver needs only R, so H is never
/// inverted.
struct Hessian {
  Tensor order;             ///< [K], int64: the input that is solved at each turn.
  Tensor pivots;            ///< [K]: R's diagonal, which is 1 / U's.
  Tensor feedback;          ///< [K, K]: −R, each column divided by its pivot.
  Tensor diagonal;          ///< [K]: H's.
  Tensor descent;           ///< [K, K]: −H, each column divided by its diagonal entry, with a diagonal of zeros.
  double damping = 0;       ///< What was added to the diagonal.
  bool was_raised = false;  ///< It took more damping than was asked for.
};

/// Damps and factorizes H, of which only the upper triangle of `upper` [K, K] is read; `upper` is used up. Damping
/// rises until it factorizes. Throws InputError if H holds a value that is not finite.
Hessian factorize(Tensor upper, const InitOptions& options);

/// `rows` H⁻¹, for `rows` [N, K] in the inputs' own order.
Tensor solve(const Hessian& hessian, const Tensor& rows);

}  // namespace vqround
