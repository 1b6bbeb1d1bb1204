#pragma once

#include <cstdint>

namespace vqround {

/// Decidedness, |r + offset − ½|, is ranked in this many levels. The last holds all from ½ on.
constexpr int64_t decidedness_levels = 4096;

/// The memory of a FixedPointWeights value, for kernels, which are compiled without LibTorch.
struct FixedPointView {
  void* values;
  bool wide;  ///< int16 fixed-point weights, not uint8.
  int fraction_bits;
  int64_t columns;
  int64_t groups;
  const float* scale;
  const float* zero;
  const uint16_t* indices;
  const float* offsets;  ///< Null without a codebook.
  int64_t dim;
  bool straight_through;
};

}  // namespace vqround
