#include "tune/schedule.h"

#include <algorithm>
#include <cmath>

namespace vqround {
namespace {

/// Adam's steps have the size of its rate and, where the gradient is noise, add up like a random walk: dividing by
/// √steps keeps that walk's length at any budget. Where the gradient is not noise, a row's weights move together,
/// so a wider model needs smaller steps. The rate rises while Adam learns the gradient's scale, and falls to zero
/// so that the last steps settle the weights instead of flipping them back and forth.
double adaptive_rate(const TuneOptions& options, double width, double step) {
  const auto steps = static_cast<double>(options.steps);
  const double rising = (step + 1) / (options.warmup * steps + 1);
  const double falling = (steps - step) / std::max((1 - options.warmup) * steps, 1.0);
  return options.rate / std::sqrt(steps * width) * std::min(rising, falling);
}

}  // namespace

StepSettings schedule(const TuneOptions& options, int64_t width, int64_t step) {
  // Hardening reads every weight twice, so it is not done at every step.
  const int64_t hardening_interval = std::max<int64_t>(options.steps / 16, 4);
  const double progress = static_cast<double>(step) / static_cast<double>(options.steps);
  StepSettings settings;
  settings.rate = options.adaptive ? adaptive_rate(options, width, step) : options.rate;
  settings.regularizer = progress < options.warmup ? 0 : options.regularizer;
  settings.beta = std::lerp(options.beta_start, options.beta_end, progress);
  if (options.harden && step % hardening_interval == 0) settings.soft_share = options.soft_share * (1 - progress);
  return settings;
}

}  // namespace vqround
