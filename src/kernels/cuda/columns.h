#pragma once

#include "kernels/column_view.h"

namespace vqround::cuda {

// The CUDA kernels of kernels/columns.h. They take the columns in spans of 16 or 32, a number that is known to the
// compiler so that a span's values stay in registers. Where grids are searched, a span is a group.

constexpr int warp_lanes = 32;
constexpr int long_span = SearchView::most_columns, short_span = long_span / 2;

/// A candidate's factors for one group of one row, and the error that they leave.
struct Tried {
  float error, scale, minimum;
  int candidate;
};

/// How the columns of a span pass their errors on to one another.
struct alignas(16) SpanCoupling {
  float at[long_span][long_span];
};

/// Tries the candidates `first`, `first + stride` and so on, and returns the best. `values` and `anchors` are those of
/// the group. The second and `coupling` are null if no column makes up for another.
template <int Size>
VQROUND_HOST_DEVICE Tried try_candidates(const ColumnView& view, int64_t group, int64_t row, const float* values,
                                         const float* anchors, const SpanCoupling* coupling, int first, int stride) {
  const SearchView& search = view.search;
  const CandidateRules& rules = search.rules;
  const int64_t at = group * view.rows + row;
  const float* importance = search.importance + row / view.rows_each * view.columns + group * Size;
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
    const float scale = tried.scale * unit, minimum = tried.minimum * minimum_unit, inverse = 1 / scale;
    float moved[Size];
    VQROUND_UNROLL
    for (int j = 0; j < Size; ++j) moved[j] = values[j];
    VQROUND_UNROLL
    for (int i = 0; i < Size; ++i) {
      const int code = view.levels.nearest((moved[i] + minimum) * inverse, search.zero);
      const float rounded = scale * (view.levels.at(code) - search.zero) - minimum;
      tried.error += (moved[i] - rounded) * (moved[i] - rounded) * importance[i];
      if (coupling == nullptr) continue;
      const float error = anchors[i] - rounded;
      VQROUND_UNROLL
      for (int j = i + 1; j < Size; ++j) moved[j] -= error * coupling->at[i][j];
    }
    if (tried.error < best.error) best = tried;
  }
  return best;
}

/// A thread for each group and row, so a warp reads neighbouring rows.
struct ImproveFactors {
  ColumnView view;

  VQROUND_HOST_DEVICE void operator()(int64_t group, int64_t row) const {
    view.search.group_size == short_span ? improve<short_span>(group, row) : improve<long_span>(group, row);
  }

  template <int Size>
  VQROUND_HOST_DEVICE void improve(int64_t group, int64_t row) const {
    float values[Size];
    VQROUND_UNROLL
    for (int j = 0; j < Size; ++j) values[j] = view.values[(group * Size + j) * view.rows + row];
    const Tried best = try_candidates<Size>(view, group, row, values, nullptr, nullptr, 0, 1);
    view.search.scale_factor[group * view.rows + row] = best.scale;
    if (view.search.rules.has_minimum) view.search.minimum_factor[group * view.rows + row] = best.minimum;
  }
};

/// A warp follows one row through a ColumnBlock, and each lane has every 32nd column. The work comes in phases, between
/// which the lanes wait for one another. Within a phase no lane reads what another writes, so a loop on the CPU can run
/// them one after another.
struct RoundColumns {
  /// What a warp keeps in shared memory. The last span is filled up with columns that touch no others.
  struct Row {
    SpanCoupling coupling;
    float values[ColumnView::most_columns], anchors[ColumnView::most_columns], errors[ColumnView::most_columns];
    float scale[ColumnView::most_columns], zero[ColumnView::most_columns], minimum[ColumnView::most_columns];
    int codes[ColumnView::most_columns];
    Tried tried[warp_lanes];
  };

  ColumnView view;

  /// Calls `each_lane` with what a lane does in each phase.
  template <class EachLane>
  VQROUND_HOST_DEVICE void operator()(int64_t row, Row& own, const EachLane& each_lane) const {
    each_lane([&](int lane) { load(row, own, lane); });
    view.search.group_size == short_span ? round_spans<short_span>(row, own, each_lane)
                                         : round_spans<long_span>(row, own, each_lane);
    each_lane([&](int lane) { store(row, own, lane); });
  }

  template <int Size, class EachLane>
  VQROUND_HOST_DEVICE void round_spans(int64_t row, Row& own, const EachLane& each_lane) const {
    const int columns = static_cast<int>(view.columns);
    for (int first = 0; first < columns; first += Size) {
      const int start = first * columns;
      const float* coupling = view.coupling + row / view.rows_each * columns * columns + start;
      each_lane([&](int lane) {
        VQROUND_UNROLL
        for (int i = 0; i < Size; ++i) {
          const bool is_inside = first + i < columns && first + lane < columns;
          own.coupling.at[i][lane] = is_inside ? coupling[i * columns + first + lane] : 0;
        }
      });
      if (view.search.group_size > 0) {
        each_lane([&](int lane) {
          own.tried[lane] = try_candidates<Size>(view, first / Size, row, own.values + first, own.anchors + first,
                                                 &own.coupling, lane, warp_lanes);
        });
        each_lane([&](int lane) { take_best(row, own, first, lane); });
      }
      // Each column waits for the one before it, so one lane is faster than all that talk to one another.
      each_lane([&](int lane) {
        if (lane == 0) round_span<Size>(own, first);
      });
      each_lane([&](int lane) {
        for (int column = first + Size + lane; column < columns; column += warp_lanes) {
          float value = own.values[column];
          VQROUND_UNROLL
          for (int i = 0; i < Size; ++i) value -= own.errors[first + i] * coupling[i * columns + column];
          own.values[column] = value;
        }
      });
    }
  }

  VQROUND_HOST_DEVICE void load(int64_t row, Row& own, int lane) const {
    VQROUND_UNROLL
    for (int part = 0; part < ColumnView::most_columns; part += warp_lanes) {
      const int column = part + lane;
      const int64_t at = column * view.rows + row;
      const bool is_inside = column < view.columns;
      own.values[column] = is_inside ? view.values[at] : 0;
      own.anchors[column] = is_inside ? view.anchors[at] : 0;
      own.scale[column] = is_inside ? view.scale[at] : 1;
      own.zero[column] = is_inside ? view.zero[at] : 0;
      own.minimum[column] = is_inside && view.minimum != nullptr ? view.minimum[at] : 0;
    }
  }

  VQROUND_HOST_DEVICE void store(int64_t row, const Row& own, int lane) const {
    for (int column = lane; column < view.columns; column += warp_lanes) {
      const int64_t at = column * view.rows + row;
      view.values[at] = own.values[column];
      view.codes[at] = static_cast<float>(own.codes[column]);
      view.errors[at] = own.errors[column];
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

  template <int Size>
  VQROUND_HOST_DEVICE void round_span(Row& own, int first) const {
    float values[Size];
    VQROUND_UNROLL
    for (int j = 0; j < Size; ++j) values[j] = own.values[first + j];
    VQROUND_UNROLL
    for (int i = 0; i < Size; ++i) {
      const int column = first + i;
      const float scale = own.scale[column], zero = own.zero[column], minimum = own.minimum[column];
      const int code = view.levels.nearest((values[i] + minimum) / scale, zero);
      const float anchor = view.anchors == view.values ? values[i] : own.anchors[column];
      const float error = anchor + minimum - scale * (view.levels.at(code) - zero);
      own.values[column] = values[i];
      own.codes[column] = code;
      own.errors[column] = error;
      VQROUND_UNROLL
      for (int j = i + 1; j < Size; ++j) values[j] -= error * own.coupling.at[i][j];
    }
  }
};

/// Queues a warp for each row, as launch_threads() does threads. Defined in launch.cu.
template <class Kernel>
const char* launch_warps(const Kernel& kernel, int device, void* stream);

}  // namespace vqround::cuda
