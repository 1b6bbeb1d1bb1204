#pragma once

#include "rounding/options.h"

namespace vqround {

// The recipe's keys are described in recipe/keys.cpp.

/// Whose output tuning compares with the float model's.
enum class Target { model, block };

enum class Precision { automatic, fp32, bf16, fp16 };

struct TuneOptions {
  Learned rounding = Learned::none;
  Target objective = Target::model;
  int64_t steps = 0;
  int64_t batch = 1;
  double rate = 0.01;
  double scale_rate = 0;
  double gain_rate = 0;
  double temperature = 1;
  double regularizer = 0;
  bool adaptive = false;
  double warmup = 0.1;
  double beta_start = 20;
  double beta_end = 2;
  bool straight_through = false;
  bool harden = false;
  double soft_share = 1;
  Precision precision = Precision::automatic;
  double checkpoint_seconds = 600;

  bool runs() const { return rounding != Learned::none && steps > 0; }
};

/// Which models learn a scale for each input channel beside the clipping.
enum class Scaled { none, opt, all };

struct ClippingOptions {
  int64_t epochs = 0;
  double rate = 0.01;
  Scaled scaling = Scaled::none;
  double scale_rate = 0.005;
};

}  // namespace vqround
