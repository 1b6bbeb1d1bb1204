#include "rounding/parameterization.h"

#include "rounding/codebook.h"
#include "rounding/matrices.h"

namespace vqround {

Tensor rectified_sigmoid(const Tensor& latent) { return (latent.sigmoid() * 1.2 - 0.1).clamp(0, 1); }

// logit((r + 0.1) / 1.2), in a form whose sign is exactly that of r − ½.
Tensor latent_of(const Tensor& remainder) { return (remainder - 0.5).div_(1.1 - remainder).mul_(2).log1p_(); }

std::shared_ptr<const Parameterization> make_parameterization(Learned kind, const CodebookOptions& options) {
  switch (kind) {
    case Learned::adaround:
      return full_matrix(options);
    case Learned::lora:
      return low_rank(options);
    case Learned::kronecker:
      return kronecker_product(options);
    default:
      return codebook(options);
  }
}

Tensor expand_factors(const Parameterization& form, const Factors& factors, int64_t outputs, int64_t inputs) {
  const Tensor vectors = form.entries(factors.parameters).index_select(0, factors.indices.to(at::kLong));
  return vectors.view(-1).narrow(0, 0, outputs * inputs).view({outputs, inputs});
}

}  // namespace vqround
