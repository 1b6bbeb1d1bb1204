#pragma once

// How a CUDA thread reads fixed-point weights. A GPU is fast only if each thread moves many bytes at once.

#include <cmath>

#include "kernels/fixed_point_view.h"

namespace vqround::cuda {

constexpr int full_run = 8;

/// As many values as a full run has, which a GPU reads or writes together.
template <class Number>
struct alignas(full_run * sizeof(Number)) RunValues {
  Number at[full_run];
};

/// The rows of a matrix from `first_row` on, cut into runs of neighbouring weights that lie within one group.
struct Runs {
  FixedPointView fixed;
  int64_t first_row;
  /// Whether a run has full_run weights, for which all arrays must be aligned as RunValues. If not, it has one.
  bool are_full;

  VQROUND_HOST_DEVICE int length() const { return are_full ? full_run : 1; }
};

/// One weight, unpacked.
struct Weight {
  VQROUND_HOST_DEVICE Weight(const FixedPointView& fixed, int64_t place, int cell)
      : code(cell >> fixed.fraction_bits), fraction(cell - (code << fixed.fraction_bits)) {
    if (fraction == 0) return;
    lift = fixed.remainder(fraction);
    if (fixed.offsets == nullptr) return;
    const int64_t vector = place / fixed.dim;
    entry = fixed.indices[vector] * fixed.dim + (place - vector * fixed.dim);
    lift += fixed.offsets[entry];
  }

  VQROUND_HOST_DEVICE int rounded() const { return code + (lift >= 0.5F ? 1 : 0); }
  VQROUND_HOST_DEVICE int64_t level() const {
    return static_cast<int64_t>(fminf(fabsf(lift - 0.5F) * (2 * decidedness_levels), decidedness_levels - 1));
  }

  int code;
  int fraction;       ///< Zero for a hard weight, as are the two below.
  float lift = 0;     ///< r + offset
  int64_t entry = 0;  ///< Of its offset, in the codebook.
};

/// The run at `index` in the row that is `row_offset` past the first.
class Run {
 public:
  VQROUND_HOST_DEVICE Run(const Runs& runs, int64_t row_offset, int64_t index)
      : row(runs.first_row + row_offset),
        // In 32 bits, where a GPU divides several times faster.
        group(static_cast<uint32_t>(index * runs.length()) /
              (static_cast<uint32_t>(runs.fixed.columns) / static_cast<uint32_t>(runs.fixed.grid.groups))),
        start(row_offset * runs.fixed.columns + index * runs.length()),
        place(runs.first_row * runs.fixed.columns + start),
        runs_(runs) {
    runs.fixed.wide ? load<int16_t>() : load<uint8_t>();
  }

  /// Calls `visit(i, weight)` for each soft weight, which is the run's i-th.
  template <class Visit>
  VQROUND_HOST_DEVICE void for_each_soft(const Visit& visit) const {
    const int fraction_mask = (1 << runs_.fixed.fraction_bits) - 1;
    VQROUND_UNROLL
    for (int i = 0; i < full_run; ++i) {
      if ((cells_[i] & fraction_mask) != 0) visit(i, weight(i));
    }
  }

  /// Writes `value_of(weight)` for each weight. `out` has a value for each weight from the first row on.
  template <class Number, class ValueOf>
  VQROUND_HOST_DEVICE void write(Number* out, const ValueOf& value_of) const {
    if (!runs_.are_full) {
      out[start] = value_of(weight(0));
      return;
    }
    RunValues<Number> values;
    VQROUND_UNROLL
    for (int i = 0; i < full_run; ++i) values.at[i] = value_of(weight(i));
    *reinterpret_cast<RunValues<Number>*>(out + start) = values;
  }

  int64_t row, group;
  int64_t start;  ///< Of its first weight, counted from the first row.
  int64_t place;  ///< The same, counted from the start of the matrix.

 private:
  template <class Cell>
  VQROUND_HOST_DEVICE void load() {
    const Cell* first = static_cast<const Cell*>(runs_.fixed.values) + place;
    if (!runs_.are_full) {
      cells_[0] = *first;
      return;
    }
    const RunValues<Cell> cells = *reinterpret_cast<const RunValues<Cell>*>(first);
    VQROUND_UNROLL
    for (int i = 0; i < full_run; ++i) cells_[i] = cells.at[i];
  }

  VQROUND_HOST_DEVICE Weight weight(int i) const { return {runs_.fixed, place + i, cells_[i]}; }

  const Runs& runs_;
  int cells_[full_run] = {};
};

}  // namespace vqround::cuda
