#include "tune/schedule.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>

namespace vqround {

StepSettings schedule(const TuneOptions& options, int64_t step) {
  constexpr int64_t hardenings = 32;
  static const double exp_pow = std::getenv("POW") ? std::atof(std::getenv("POW")) : 3;
  const auto steps = static_cast<double>(options.steps);
  const double progress = static_cast<double>(step) / steps;
  StepSettings settings;
  // Adam's steps are of size `rate` and, where the gradient is noise, add up like a random walk.
  // Dividing by √steps keeps that walk the same length at any budget.
  settings.rate = options.adaptive ? options.rate / std::sqrt(steps) : options.rate;
  settings.regularizer = progress < options.warmup ? 0 : options.regularizer;
  settings.beta = std::lerp(options.beta_start, options.beta_end, progress);
  if (options.harden && step % std::max<int64_t>(options.steps / hardenings, 1) == 0) {
    settings.soft_share = options.soft_share * std::pow(1 - progress, exp_pow);
  }
  return settings;
}

}  // namespace vqround
