#pragma once

#include "rounding/parameterization.h"

// The forms that the paper compares the codebook with. Each gives the whole latent matrix as its entries.

namespace vqround {

/// AdaRound's: a parameter for each weight.
std::shared_ptr<const Parameterization> full_matrix(const CodebookOptions& options);

// These two have about as many parameters as the codebook of `options`. They start from the best approximation of the
// latent, or as LoRA does: from zeros times Kaiming's uniform values.

/// [N, r] × [r, K].
std::shared_ptr<const Parameterization> low_rank(const CodebookOptions& options);
/// [n, k] ⊗ [N/n, K/k].
std::shared_ptr<const Parameterization> kronecker_product(const CodebookOptions& options);

/// All the singular values of `matrix`, the largest first.
Tensor singular_values(const Tensor& matrix);

}  // namespace vqround
