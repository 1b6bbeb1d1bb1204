#pragma once

#include <cmath>

#ifdef __CUDACC__
#define VQROUND_HOST_DEVICE __host__ __device__
#else
#define VQROUND_HOST_DEVICE
#endif

// A GPU keeps an array in registers only if every loop over it is unrolled.
#ifdef __CUDA_ARCH__
#define VQROUND_UNROLL _Pragma("unroll")
#else
#define VQROUND_UNROLL
#endif

namespace vqround {

/// What the codes from 0 to `top` stand for, in rising order. A weight is scale × (level − zero) − minimum.
/// Kernels take the table by value, so a GPU needs no copy of it in its memory.
struct Levels {
  static constexpr int most_uneven = 16;

  int top = 0;
  bool is_even = true;                ///< Each code is its own level. Uneven levels have a zero of 0.
  float table[most_uneven + 1] = {};  ///< Uneven levels. The last is repeated, so that every code has a next one.

  VQROUND_HOST_DEVICE float at(int code) const { return is_even ? static_cast<float>(code) : table[code]; }
  /// How far the next level lies above that of `code`.
  VQROUND_HOST_DEVICE float gap(int code) const { return is_even ? 1 : table[code + 1] - table[code]; }
  /// Above this, the next uneven level is nearer than that of `code`.
  VQROUND_HOST_DEVICE float midpoint(int code) const { return (table[code] + table[code + 1]) / 2; }

  /// The nearest code for a weight that, with its minimum added, is `steps` times its scale.
  VQROUND_HOST_DEVICE int nearest(float steps, float zero) const {
    if (is_even) return static_cast<int>(fminf(fmaxf(rintf(steps) + zero, 0), static_cast<float>(top)));
    int code = 0;
    for (int below = 0; below < top; ++below) code += steps > midpoint(below) ? 1 : 0;
    return code;
  }
};

}  // namespace vqround
