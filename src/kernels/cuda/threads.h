#pragma once

// What one thread of each CUDA kernel does. No thread waits for another, and threads share only sums and maxima of
// integers. So results do not depend on scheduling, and a loop on the CPU runs the very same code.
// A kernel is launched over rows × columns of threads; neighbouring columns share a warp.

#include <cmath>

#include "kernels/cuda/columns.h"
#include "kernels/cuda/runs.h"

namespace vqround::cuda {

VQROUND_HOST_DEVICE inline void add_atomically(int64_t& sum, int64_t term) {
#ifdef __CUDA_ARCH__
  atomicAdd(reinterpret_cast<unsigned long long*>(&sum), static_cast<unsigned long long>(term));
#else
  sum += term;
#endif
}

VQROUND_HOST_DEVICE inline void raise_atomically(int64_t& most, int64_t value) {
  if (value <= most) return;
#ifdef __CUDA_ARCH__
  atomicMax(reinterpret_cast<long long*>(&most), static_cast<long long>(value));
#else
  most = value;
#endif
}

VQROUND_HOST_DEVICE inline float nearest_code(float steps, float zero, float top) {
  return fminf(fmaxf(rintf(steps) + zero, 0), top);
}

// The kernels on fixed-point weights are launched with a thread for each Run of some rows.

template <class Number>
struct Decode {
  Runs runs;
  Number* out;

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    const Run run(runs, row, index);
    const GridView& grid = runs.fixed.grid;
    const float scale = grid.scale_of(run.row, run.group), zero = grid.zero_of(run.row, run.group),
                minimum = grid.minimum_of(run.row, run.group);
    run.write(out, [&](const Weight& weight) {
      const float lift =
          runs.fixed.straight_through ? (weight.lift >= 0.5F ? 1.0F : 0.0F) : fminf(fmaxf(weight.lift, 0), 1);
      return Number(scale * (grid.levels.at(weight.code) - zero + lift * grid.levels.gap(weight.code)) - minimum);
    });
  }
};

struct RoundToCodes {
  Runs runs;
  uint8_t* codes;

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    Run(runs, row, index).write(codes, [](const Weight& weight) { return static_cast<uint8_t>(weight.rounded()); });
  }
};

/// The gradient of the codebook. A sum of floats would depend on the order of the threads, so the terms are added as
/// integers, in a unit that is as small as the largest term allows.
struct GradientTerms {
  Runs runs;
  const float* gradient;  ///< Of the weights of the rows.
  /// The bits of the largest magnitude, which rise with it and are greatest for NaN. It starts at zero.
  int64_t* largest;
  int64_t* sums;  ///< [entries], zeros.
  int term_bits;  ///< No sum of terms with this many bits overflows.

  template <class Visit>
  VQROUND_HOST_DEVICE void for_each(int64_t row, int64_t index, const Visit& visit) const {
    const Run run(runs, row, index);
    const GridView& grid = runs.fixed.grid;
    run.for_each_soft([&](int i, const Weight& weight) {
      if (weight.lift < 0 || weight.lift > 1) return;
      visit(weight.entry, grid.scale_of(run.row, run.group) * grid.levels.gap(weight.code) * gradient[run.start + i]);
    });
  }

  VQROUND_HOST_DEVICE bool is_finite() const { return *largest < StorableNumbers::exponent_bits; }
  /// A term times two to this power is its integer.
  VQROUND_HOST_DEVICE int shift() const { return term_bits - (static_cast<int>(*largest >> 23) - 126); }
};

struct FindLargestTerm {
  GradientTerms terms;

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    terms.for_each(row, index, [&](int64_t /*entry*/, float term) {
      uint32_t bits = 0;
      memcpy(&bits, &term, sizeof(bits));
      raise_atomically(*terms.largest, bits & 0x7fffffffU);
    });
  }
};

struct SumGradient {
  GradientTerms terms;

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    if (!terms.is_finite()) return;
    const int shift = terms.shift();
    terms.for_each(row, index,
                   [&](int64_t entry, float term) { add_atomically(terms.sums[entry], llrintf(ldexpf(term, shift))); });
  }
};

/// A thread for each entry of the codebook.
struct AddGradient {
  GradientTerms terms;
  float* total;

  VQROUND_HOST_DEVICE void operator()(int64_t /*row*/, int64_t entry) const {
    total[entry] += terms.is_finite() ? ldexpf(static_cast<float>(terms.sums[entry]), -terms.shift()) : NAN;
  }
};

struct Harden {
  Runs runs;
  const int64_t* from_level;
  int64_t *counts, *remainder_sums;  ///< Both [entries], zeros. The second is in units of a remainder.

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    const Run run(runs, row, index);
    const FixedPointView& fixed = runs.fixed;
    run.for_each_soft([&](int i, const Weight& weight) {
      if (weight.level() < *from_level) {
        add_atomically(counts[weight.entry], 1);
        add_atomically(remainder_sums[weight.entry], weight.fraction + fixed.remainder_lead);
      } else if (const int hard = weight.rounded() << fixed.fraction_bits; fixed.wide) {
        static_cast<int16_t*>(fixed.values)[run.place + i] = static_cast<int16_t>(hard);
      } else {
        static_cast<uint8_t*>(fixed.values)[run.place + i] = static_cast<uint8_t>(hard);
      }
    });
  }
};

struct CountLevels {
  /// The rows take turns among this many histograms, so that few threads add to the same count at once.
  static constexpr int64_t histograms = 16;

  Runs runs;
  int64_t* counts;  ///< [histograms, levels], zeros.

  VQROUND_HOST_DEVICE void operator()(int64_t row, int64_t index) const {
    int64_t* own = counts + row % histograms * decidedness_levels;
    Run(runs, row, index).for_each_soft([&](int, const Weight& weight) { add_atomically(own[weight.level()], 1); });
  }
};

/// A thread for each group and candidate grid, so a warp reads the same weights. The arrays are grid_errors()'s.
struct TryGrids {
  const float *weights, *importance, *scale, *zero;
  float* errors;
  int64_t groups, rows_each, group_size, candidates;
  float top;

  VQROUND_HOST_DEVICE void operator()(int64_t /*row*/, int64_t trial) const {
    const int64_t group = trial / candidates;
    const float* values = weights + group * group_size;
    const float* costs = importance + (group / groups / rows_each * groups + group % groups) * group_size;
    const float inverse = 1 / scale[trial];
    float sum = 0;
    for (int64_t i = 0; i < group_size; ++i) {
      const float steps = values[i] * inverse;
      const float miss = nearest_code(steps, zero[trial], top) - zero[trial] - steps;
      sum += miss * miss * costs[i];
    }
    errors[trial] = sum * scale[trial] * scale[trial];
  }
};

/// Whether the program holds code that the current GPU can run. Defined in launch.cu.
bool has_code_for_gpu();

/// Queues rows × columns threads of `kernel` on `stream`, a cudaStream_t of GPU `device`. Returns null, or what
/// CUDA says went wrong. Defined in launch.cu for each kernel above.
template <class Kernel>
const char* launch_threads(const Kernel& kernel, int64_t rows, int64_t columns, int device, void* stream);

}  // namespace vqround::cuda
