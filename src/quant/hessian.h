#pragma once

#include "kernels/tensor.h"
#include "quant/options.h"

namespace vqround {

/// The curvature of a layer's squared error, ready for the solver. Its rows and columns are in solving order.
struct Hessian {
  Tensor order;             ///< [K], int64: the input that is solved at each turn.
  Tensor matrix;            ///< [K, K]: H with its damping.
  Tensor inverse_factor;    ///< [K, K]: the upper triangular U with UᵀU = matrix⁻¹.
  bool was_raised = false;  ///< It took more damping than was asked for.
};

/// Damps and factorizes H, of which only the upper triangle of `upper` [K, K] is read. Damping rises until it
/// factorizes. Throws InputError if H holds a value that is not finite.
Hessian factorize(const Tensor& upper, const InitOptions& options);

/// The whole matrix whose upper triangle `upper` holds.
Tensor mirrored(const Tensor& upper);

}  // namespace vqround
