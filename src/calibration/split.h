#pragma once

#include "recipe/settings.h"

namespace vqround {

/// The windows [begin, end) of a run's calibration text.
struct WindowRange {
  int64_t begin = 0;
  int64_t end = 0;

  int64_t size() const { return end - begin; }
};

/// Which windows each stage reads. A stage that does not run has none.
struct WindowSplit {
  WindowRange init, sensitivity, curvature, gradients, tune, validation;
  WindowRange draft;    ///< Those of `init` that give a draft head its Hessians, if the model has one.
  WindowRange teacher;  ///< Tuning's, and validation's, which follow them directly.

  /// Those that are set aside for tuning, whether or not it has the steps for them. A small `init` reaches into them.
  WindowRange tune_share;

  bool reads_text() const { return init.size() + sensitivity.size() + curvature.size() + tune.size() > 0; }
};

/// How many of the last windows are kept for validation.
int64_t held_out_windows(const Settings& settings);

/// Whether the recipe tunes without validation, so that its result is compared with its start afterwards.
bool checks_result(const Settings& settings);
constexpr int64_t checked_windows = 4;

/// Initialization's share does not depend on how a run tunes, so runs that differ only in that start alike.
WindowSplit split_windows(const Settings& settings);

}  // namespace vqround
