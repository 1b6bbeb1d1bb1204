#pragma once

#include <cstdint>

namespace vqround {

// The recipe's keys are described in pipeline/keys.cpp. The values here switch every part off.

struct GridOptions {
  int64_t bits = 4;
  int64_t group_size = 0;
  bool symmetric = false;
  bool search = false;
};

/// Which model's activations give the Hessians.
enum class Inputs { float_model, quantized_model };

/// Where a weight's soft rounding starts.
enum class Remainder { fraction, paper, optimum };

struct InitOptions {
  bool compensate = false;
  Inputs inputs = Inputs::float_model;
  double damping = 0.01;
  bool order = false;
  double drift = 0;
  bool balance = false;
  int64_t sweeps = 0;
  Remainder remainder = Remainder::fraction;
};

}  // namespace vqround
