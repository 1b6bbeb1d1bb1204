#include "rounding/approximation.h"

namespace vqround {
namespace {

ErrorDensity density_of(const Tensor& errors, double limit) {
  const double per_count = density_bins / (2 * limit * static_cast<double>(errors.numel()));
  const Tensor density = errors.cpu().histc(density_bins, -limit, limit).to(at::kDouble) * per_count;
  return {limit,
          {density.const_data_ptr<double>(), density.const_data_ptr<double>() + density_bins},
          errors.square().mean().sqrt().item<double>(),
          errors.abs().max().item<double>()};
}

}  // namespace

Approximation approximate(const Tensor& latent, Learned kind, CodebookOptions options, uint64_t seed) {
  options.keep_remainder = false;
  options.start = FactorStart::svd;
  const auto form = make_parameterization(kind, options);
  const Tensor fitted = expand_factors(*form, form->fit(latent, seed), latent.size(0), latent.size(1));
  // The latent lies within ±ln 11, which is about 2.4.
  return {form->parameter_count(latent.size(0), latent.size(1)), density_of(latent - fitted, 3),
          density_of(rectified_sigmoid(latent) - rectified_sigmoid(fitted), 1)};
}

}  // namespace vqround
