#pragma once

#include <optional>

#include "tune/options.h"

namespace vqround {

/// What changes from step to step.
struct StepSettings {
  double rate = 0;
  double regularizer = 0;
  double beta = 0;
  std::optional<double> soft_share;  ///< To harden to before the step.
};

/// `width` is the model's hidden size.
StepSettings schedule(const TuneOptions& options, int64_t width, int64_t step);

}  // namespace vqround
