#pragma once

#include <optional>

#include "rounding/soft_layer.h"
#include "tune/options.h"
#include "tune/teacher.h"
#include "vqround/quantize.h"

namespace vqround {

struct Tuned {
  QuantizedLayers layers;  ///< On the host.
  std::optional<Validation> validation;
};

/// Tunes `rounding` on one of `lessons` a step, and hardens it. If `held_out` has windows, they score the
/// hard-rounded model before, during and after tuning, and the best state is the one returned.
Tuned tune(const Decoder& model, Rounding& rounding, const Lessons& lessons, const Lessons& held_out,
           const TuneOptions& options, uint64_t seed);

}  // namespace vqround
