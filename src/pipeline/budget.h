#pragma once

#include "model/config.h"
#include "pipeline/settings.h"

namespace vqround {

/// The windows [begin, end) of a run's calibration text.
struct WindowRange {
  int64_t begin = 0;
  int64_t end = 0;
  int64_t size() const { return end - begin; }
};

/// Which windows each stage reads. Validation's follow tuning's directly, and a stage that does not run has none.
struct WindowSplit {
  WindowRange init, tune, validation;
};

/// Initialization's share does not depend on the tuning keys, so runs that differ in those start alike.
WindowSplit split_windows(const Settings& settings);

int64_t trainable_parameters(const ModelConfig& config, const Settings& settings);

/// The peak that a run allocates, beside the mapped weights. On the CPU all of it is `host`.
struct MemoryNeed {
  uint64_t host = 0;
  uint64_t device = 0;
};
MemoryNeed estimate_memory(const ModelConfig& config, const Settings& settings, bool on_gpu);

}  // namespace vqround
