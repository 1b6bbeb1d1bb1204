#pragma once

#include "rounding/parameterization.h"

namespace vqround {

/// The errors of one form's start, in `density_bins` equal bins from −limit to limit.
struct ErrorDensity {
  double limit = 0;
  std::vector<double> density;  ///< Integrates to the share of the errors that lie within the limits.
  double root_mean_square = 0;
  double largest = 0;
};
constexpr int64_t density_bins = 81;

/// How well a parameterization approximates a layer's rounding before any tuning: the paper's A − Â and H − Ĥ.
struct Approximation {
  int64_t parameters = 0;
  ErrorDensity latent;
  ErrorDensity rounding;
};

/// Fits `kind`, at the size that `options` gives it, to `latent` [N, K] as closely as it can.
Approximation approximate(const Tensor& latent, Learned kind, CodebookOptions options, uint64_t seed);

}  // namespace vqround
