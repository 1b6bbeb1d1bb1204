#pragma once

#include <cstdint>

namespace vqround {

// The recipe's keys are described in pipeline/keys.cpp.

/// What carries the learned rounding.
enum class Learned { none, codebook };

enum class Precision { automatic, fp32, bf16 };

struct TuneOptions {
  Learned rounding = Learned::none;
  int64_t steps = 0;
  double rate = 0.01;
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

  bool runs() const { return rounding != Learned::none && steps > 0; }
};

}  // namespace vqround
