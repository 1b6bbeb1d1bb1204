#pragma once

#include "kernels/column_view.h"

namespace vqround::cuda {

// The CUDA kernels of kernels/columns.h.

/// A candidate's factors for one group of one row, and the error that they leave.
struct Tried {
  float error, scale, minimum;
  int candidate;
};

/// Tries the candidates `first`, `first + stride` and so on, and returns the best. `values` and `anchors` are those of
/// the group. `anchors` is null if no column makes up for another.
VQROUND_HOST_DEVICE inline Tried try_candidates(const ColumnView& view, int64_t group, int64_t row, const float* values,
                                                const float* anchors, int first, int stride) {
  const SearchView& search = view.search;
  const CandidateRules& rules = search.rules;
  const int64_t at = group * view.rows + row, column = row / view.rows_each * view.columns + group * search.group_size;
  const float unit = search.scale_unit[at], now = search.scale_factor[at];
  const float minimum_unit = rules.has_minimum ? search.minimum_unit[at] : 0,
              minimum_now = rules.has_minimum ? search.minimum_factor[at] : 0;
  Tried best = {INFINITY, now, minimum_now, 0};
  for (int candidate = first; candidate < rules.scale_count() * rules.minimum_count(); candidate += stride) {
    const int turn = candidate / rules.minimum_count();
    const float offset = CandidateRules::offset(turn % rules.steps),
                shift = CandidateRules::offset(candidate % rules.steps);
    const float near = (turn < rules.steps ? 1.0F : -1.0F) *
                       (rules.is_whole ? now + offset : now * (1 + offset * rules.relative_step));
    Tried tried = {0, rules.scales.nearest(near), 0, candidate};
    if (tried.scale == 0) tried.scale = rules.is_whole ? 1 : copysignf(rules.scales.least_step, near);
    if (rules.has_minimum) {
      // The minimum follows the scale, so that the middle of the levels stays where it is.
      const float centred =
          minimum_now + (tried.scale - now) * (unit / minimum_unit) * (static_cast<float>(view.levels.top) / 2);
      tried.minimum = rules.minima.nearest(
          centred + (rules.is_whole ? shift : tried.scale * (shift / CandidateRules::steps_a_gap)));
    }
    const float scale = tried.scale * unit, minimum = tried.minimum * minimum_unit;
    float errors[SearchView::most_columns];
    for (int64_t j = 0; j < search.group_size; ++j) {
      float value = values[j];
      for (int64_t i = 0; anchors != nullptr && i < j; ++i)
        value -= errors[i] * view.coupling[(column + i) * view.columns + group * search.group_size + j];
      const float rounded =
          scale * (view.levels.at(view.levels.nearest((value + minimum) / scale, search.zero)) - search.zero) - minimum;
      tried.error += (value - rounded) * (value - rounded) * search.importance[column + j];
      if (anchors != nullptr) errors[j] = anchors[j] - rounded;
    }
    if (tried.error < best.error) best = tried;
  }
  return best;
}

/// A thread for each group and row, so a warp reads neighbouring rows.
struct ImproveFactors {
  ColumnView view;

  VQROUND_HOST_DEVICE void operator()(int64_t group, int64_t row) const {
    float values[SearchView::most_columns];
    for (int64_t j = 0; j < view.search.group_size; ++j)
      values[j] = view.values[(group * view.search.group_size + j) * view.rows + row];
    const Tried best = try_candidates(view, group, row, values, nullptr, 0, 1);
    view.search.scale_factor[group * view.rows + row] = best.scale;
    if (view.search.rules.has_minimum) view.search.minimum_factor[group * view.rows + row] = best.minimum;
  }
};

constexpr int warp_lanes = 32;

/// A warp follows one row through a ColumnBlock, and each lane has every 32nd column. The work comes in phases, between
/// which the lanes wait for one another. Within a phase no lane reads what another writes, so a loop on the CPU can run
/// them one after another.
struct RoundColumns {
  /// What a warp keeps in shared memory.
  struct Row {
    float values[ColumnView::most_columns], anchors[ColumnView::most_columns], errors[ColumnView::most_columns];
    float scale[ColumnView::most_columns], zero[ColumnView::most_columns], minimum[ColumnView::most_columns];
    Tried tried[warp_lanes];
  };

  ColumnView view;

  /// Calls `each_lane` with what a lane does in each phase.
  template <class EachLane>
  VQROUND_HOST_DEVICE void operator()(int64_t row, Row& own, const EachLane& each_lane) const {
    const int64_t step = view.search.group_size > 0 ? view.search.group_size : view.columns;
    each_lane([&](int lane) { load(row, own, lane); });
    for (int64_t first = 0; first < view.columns; first += step) {
      if (view.search.group_size > 0) {
        each_lane([&](int lane) {
          own.tried[lane] =
              try_candidates(view, first / step, row, own.values + first, own.anchors + first, lane, warp_lanes);
        });
        each_lane([&](int lane) { take_best(row, own, first, lane); });
      }
      // A lane rounds its column as soon as it has passed on the error of the one before.
      for (int64_t column = first; column <= first + step; ++column) {
        each_lane([&](int lane) {
          if (column > first) pass_on(row, own, column - 1, lane);
          if (column < first + step && column % warp_lanes == lane) round(row, own, column);
        });
      }
    }
  }

  VQROUND_HOST_DEVICE void load(int64_t row, Row& own, int lane) const {
    for (int64_t column = lane; column < view.columns; column += warp_lanes) {
      const int64_t at = column * view.rows + row;
      own.values[column] = view.values[at];
      own.anchors[column] = view.anchors[at];
      own.scale[column] = view.scale[at];
      own.zero[column] = view.zero[at];
      own.minimum[column] = view.minimum != nullptr ? view.minimum[at] : 0;
    }
  }

  /// Each lane that has a column of the group finds the best of all lanes' candidates, and gives it to that column.
  VQROUND_HOST_DEVICE void take_best(int64_t row, Row& own, int64_t first, int lane) const {
    const SearchView& search = view.search;
    if (lane >= search.group_size) return;
    Tried best = own.tried[0];
    for (const Tried& tried : own.tried) {
      if (tried.error < best.error || (tried.error == best.error && tried.candidate < best.candidate)) best = tried;
    }
    const int64_t column = first + lane, group = first / search.group_size * view.rows + row;
    view.scale[column * view.rows + row] = own.scale[column] = best.scale * search.scale_unit[group];
    if (lane == 0) search.scale_factor[group] = best.scale;
    if (!search.rules.has_minimum) return;
    view.minimum[column * view.rows + row] = own.minimum[column] = best.minimum * search.minimum_unit[group];
    if (lane == 0) search.minimum_factor[group] = best.minimum;
  }

  VQROUND_HOST_DEVICE void pass_on(int64_t row, Row& own, int64_t from, int lane) const {
    const float* coupling = view.coupling + (row / view.rows_each * view.columns + from) * view.columns;
    for (int64_t column = lane; column < view.columns; column += warp_lanes) {
      if (column > from) own.values[column] -= own.errors[from] * coupling[column];
    }
  }

  VQROUND_HOST_DEVICE void round(int64_t row, Row& own, int64_t column) const {
    const float value = own.values[column], scale = own.scale[column], minimum = own.minimum[column];
    const int code = view.levels.nearest((value + minimum) / scale, own.zero[column]);
    const float anchor = view.anchors == view.values ? value : own.anchors[column];
    const int64_t at = column * view.rows + row;
    view.values[at] = value;
    view.codes[at] = static_cast<float>(code);
    view.errors[at] = own.errors[column] = anchor + minimum - scale * (view.levels.at(code) - own.zero[column]);
  }
};

/// Queues a warp for each row, as launch_threads() does threads. Defined in launch.cu.
template <class Kernel>
const char* launch_warps(const Kernel& kernel, int device, void* stream);

}  // namespace vqround::cuda
