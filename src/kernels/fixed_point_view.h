#pragma once

#include <cstdint>

#include "kernels/levels.h"

namespace vqround {

/// Decidedness, |r + offset − ½|, is ranked in this many levels. The last holds all from ½ on.
constexpr int64_t decidedness_levels = 4096;

/// The value of an FP8 (E4M3) number that is not negative.
VQROUND_HOST_DEVICE inline float fp8_value(int bits) {
  const int exponent = bits >> 3;
  return static_cast<float>(exponent == 0 ? bits : (8 + (bits & 7)) << (exponent - 1)) / 512;
}

/// The memory of a Grid. A part that the grid lacks is null.
struct GridView {
  Levels levels;
  int64_t groups;
  int64_t blocks;
  int block_shift;  ///< A group's index, shifted right by this, is that of its block.
  bool has_fp8_sub_scales;
  float shared_zero;
  const float* scale;
  const float* zero;
  const int8_t* sub_scale;
  const float* minimum;
  const int8_t* sub_minimum;

  VQROUND_HOST_DEVICE float scale_of(int64_t row, int64_t group) const {
    const float of_block = scale[row * blocks + (group >> block_shift)];
    if (sub_scale == nullptr) return of_block;
    const int8_t factor = sub_scale[row * groups + group];
    return of_block * (has_fp8_sub_scales ? fp8_value(factor) : static_cast<float>(factor));
  }

  VQROUND_HOST_DEVICE float zero_of(int64_t row, int64_t group) const {
    return zero != nullptr ? zero[row * groups + group] : shared_zero;
  }

  VQROUND_HOST_DEVICE float minimum_of(int64_t row, int64_t group) const {
    if (minimum == nullptr) return 0;
    const float of_block = minimum[row * blocks + (group >> block_shift)];
    return sub_minimum != nullptr ? of_block * static_cast<float>(sub_minimum[row * groups + group]) : of_block;
  }
};

/// The memory of a FixedPointWeights value, for kernels, which are compiled without LibTorch.
struct FixedPointView {
  void* values;
  bool wide;  ///< int16 fixed-point weights, not uint8.
  int fraction_bits;
  int remainder_lead;
  float remainder_unit;
  int64_t columns;
  GridView grid;
  const uint16_t* indices;
  const float* offsets;  ///< Null without a codebook.
  int64_t dim;
  bool straight_through;

  /// That of a soft weight with these low bits.
  VQROUND_HOST_DEVICE float remainder(int fraction) const {
    return static_cast<float>(fraction + remainder_lead) * remainder_unit;
  }
};

}  // namespace vqround
