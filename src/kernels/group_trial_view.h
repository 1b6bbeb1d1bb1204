#pragma once

#include <cstdint>

#include "kernels/levels.h"

namespace vqround {

/// The memory of a GroupTrial and of its result, for kernels, which are compiled without LibTorch.
struct GroupTrialView {
  static constexpr int64_t most_columns = 32;

  const float* values;
  const float* anchors;   ///< Null, like `coupling`, if no column makes up for another.
  const float* coupling;  ///< Transposed: row j holds what column j takes from the earlier ones.
  const float* importance;
  const float* scale;
  const float* minimum;  ///< May be null.
  float* errors;
  int64_t groups;
  int64_t columns;
  int64_t candidates;
  int64_t rows;
  Levels levels;
  float zero;
};

}  // namespace vqround
