#pragma once

#include "kernels/lattice_view.h"

namespace vqround {

/// One row of a ColumnBlock while its vectors are rounded.
struct VectorRow {
  float values[ColumnView::most_columns], anchors[ColumnView::most_columns];
};

/// Takes one row through round_vectors(). A CPU and a GPU share this code, and differ in the `Team` that does the wide
/// parts of the work: SIMD lanes, or the threads of a warp. All threads of a warp run all the rest alike.
///
///     for_columns(begin, end, body)             calls body(column) for each, and waits for all
///     least_costs(query, scales)                the least cost of any row of the table, at each scale
///     nearest_row(query, scale)
///     pass_on(values, count, coupling, stride, errors)   values[c] −= Σ errors[j] × coupling[j × stride + c]
template <class Team>
class VectorPass {
 public:
  VQROUND_HOST_DEVICE VectorPass(const ColumnView& view, const LatticeView& lattice, int64_t row, VectorRow& own,
                                 const Team& team)
      : view_(view),
        lattice_(lattice),
        row_(row),
        start_(row / view.rows_each * view.columns),
        own_(own),
        team_(team) {}

  VQROUND_HOST_DEVICE void run() {
    team_.for_columns(0, view_.columns, [&](int64_t column) {
      own_.values[column] = view_.values[at(column)];
      own_.anchors[column] = view_.anchors[at(column)];
    });
    for (int64_t first = 0; first < view_.columns; first += vector_size) {
      if (is_sweep()) {
        scale_ = view_.scale[at(first)];
        shift_ = static_cast<int>(view_.codes[at(first)]) % lattice_.shifts();
      } else if (first % view_.search.group_size == 0) {
        choose_scale(first);
      }
      round_vector(first);
    }
  }

 private:
  struct Vector {
    float at[vector_size];
  };

  VQROUND_HOST_DEVICE bool is_sweep() const { return view_.search.group_size == 0; }
  VQROUND_HOST_DEVICE int64_t at(int64_t column) const { return column * view_.rows + row_; }
  VQROUND_HOST_DEVICE float importance(int64_t column) const { return lattice_.importance[start_ + column]; }
  VQROUND_HOST_DEVICE const float* coupling(int64_t from) const {
    return view_.coupling + (start_ + from) * view_.columns;
  }
  VQROUND_HOST_DEVICE bool has_own_shift() const { return lattice_.shape.shift_size == vector_size; }
  VQROUND_HOST_DEVICE float shift_value(int shift) const {
    return lattice_.shifts() == 1 ? 0 : shift == 0 ? -lattice_shift : lattice_shift;
  }

  /// What each weight of a vector is at its turn, if those before it become `rounded`; or, without that, stay as they
  /// are at theirs.
  VQROUND_HOST_DEVICE Vector at_their_turns(int64_t first, const Vector* rounded) const {
    Vector values;
    for (int j = 0; j < vector_size; ++j) values.at[j] = own_.values[first + j];
    for (int i = 0; view_.coupling != nullptr && i < vector_size; ++i) {
      const float error = own_.anchors[first + i] - (rounded != nullptr ? rounded->at[i] : values.at[i]);
      for (int j = i + 1; j < vector_size; ++j) values.at[j] -= error * coupling(first + i)[first + j];
    }
    return values;
  }

  VQROUND_HOST_DEVICE bool must_flip(const float* target) const {
    int negative = 0;
    for (int j = 0; j < vector_size; ++j) negative += target[j] < 0 ? 1 : 0;
    return lattice_.shape.signs == Signs::even && negative % 2 == 1;
  }

  /// For the row of the table that starts at `column`, whose weights should be `target`.
  VQROUND_HOST_DEVICE TableQuery query(int64_t column, const float* target, int shift, bool flips) const {
    const LatticeShape& shape = lattice_.shape;
    const int64_t place = (start_ + column) / shape.dim * lattice_.shifts() + shift;
    TableQuery query = {lattice_.table, lattice_.norms + place * shape.rows, shape.rows, shape.dim, flips, {}};
    for (int j = 0; j < shape.dim; ++j)
      query.pull[j] = 2 * importance(column + j) * (shape.signs == Signs::in_table ? target[j] : fabsf(target[j]));
    return query;
  }

  /// The table lacks the shift, which takes this much off the cost of every row.
  VQROUND_HOST_DEVICE float shift_saving(const TableQuery& query, int shift) const {
    float sum = 0;
    for (const float pull : query.pull) sum += pull;
    return sum * shift_value(shift);
  }

  /// The least cost of the vector at `first`, at each of `scales`.
  VQROUND_HOST_DEVICE TrialValues vector_costs(int64_t first, int shift, const TrialValues& scales) const {
    const float* target = own_.values + first;
    const int dim = lattice_.shape.dim;
    const auto costs_with_flip_in = [&](int flipped) {
      TrialValues sum = {};
      for (int part = 0; part < vector_size; part += dim) {
        const TableQuery asked = query(first + part, target + part, shift, part == flipped);
        const TrialValues costs = team_.least_costs(asked, scales);
        const float saving = shift_saving(asked, shift);
        for (int trial = 0; trial < scale_trials; ++trial) sum.at[trial] += costs.at[trial] - saving;
      }
      return sum;
    };
    if (!must_flip(target)) return costs_with_flip_in(-1);
    return dim == vector_size ? costs_with_flip_in(0) : lesser(costs_with_flip_in(0), costs_with_flip_in(dim));
  }

  VQROUND_HOST_DEVICE static TrialValues lesser(TrialValues a, const TrialValues& b) {
    for (int trial = 0; trial < scale_trials; ++trial)
      a.at[trial] = b.at[trial] < a.at[trial] ? b.at[trial] : a.at[trial];
    return a;
  }

  /// The least of the sub-scales to try, which lie around the one that the size of the group's weights suggests.
  VQROUND_HOST_DEVICE float first_sub_scale(int64_t first, float unit) const {
    float squares = 0, sum = 0;
    for (int64_t column = first; column < first + view_.search.group_size; ++column) {
      squares += importance(column) * own_.values[column] * own_.values[column];
      sum += importance(column);
    }
    const float middle = sqrtf(squares / sum) / (lattice_.shape.usual_level * unit);
    const auto highest = static_cast<float>(lattice_.most_sub_scale - 2 * (scale_trials - 1));
    return fminf(fmaxf(2 * rintf(middle / 2) - (scale_trials - 1), 1), highest);
  }

  /// Gives the group at `first` its sub-scale, and its shift if all its vectors share one.
  VQROUND_HOST_DEVICE void choose_scale(int64_t first) {
    const int64_t size = view_.search.group_size, group = first / size * view_.rows + row_;
    const float unit = view_.search.scale_unit[group], least_sub_scale = first_sub_scale(first, unit);
    TrialValues scales;
    for (int trial = 0; trial < scale_trials; ++trial)
      scales.at[trial] = unit * (least_sub_scale + 2 * static_cast<float>(trial));
    float least_error = INFINITY;
    int best = shift_ = 0;
    for (int shift = 0; shift < (has_own_shift() ? 1 : lattice_.shifts()); ++shift) {
      TrialValues errors = {};
      for (int64_t vector = first; vector < first + size; vector += vector_size) {
        TrialValues costs = vector_costs(vector, shift, scales);
        if (has_own_shift()) costs = lesser(costs, vector_costs(vector, 1, scales));
        for (int trial = 0; trial < scale_trials; ++trial) errors.at[trial] += costs.at[trial] * scales.at[trial];
      }
      for (int trial = 0; trial < scale_trials; ++trial) {
        if (!(errors.at[trial] < least_error)) continue;
        least_error = errors.at[trial];
        best = trial;
        shift_ = shift;
      }
    }
    const float sub_scale = least_sub_scale + 2 * static_cast<float>(best);
    scale_ = unit * sub_scale;
    team_.for_columns(first, first + size, [&](int64_t column) {
      view_.scale[at(column)] = scale_;
      if (column == first) view_.search.scale_factor[group] = sub_scale;
    });
  }

  /// Writes the nearest `levels` that have this shift, and a wrong sign in the row that starts at `flipped`, if one
  /// does. Returns their cost.
  VQROUND_HOST_DEVICE float search(int64_t first, const Vector& target, int shift, int flipped, Vector& levels) const {
    const LatticeShape& shape = lattice_.shape;
    float cost = 0;
    for (int part = 0; part < vector_size; part += shape.dim) {
      const TableQuery asked = query(first + part, target.at + part, shift, part == flipped);
      const NearestRow nearest = team_.nearest_row(asked, scale_);
      cost += nearest.cost - shift_saving(asked, shift);
      float* own = levels.at + part;
      int cheapest = 0;
      for (int j = 0; j < shape.dim; ++j) {
        own[j] = lattice_.table[j * shape.rows + nearest.row] + shift_value(shift);
        if (asked.pull[j] * own[j] < asked.pull[cheapest] * own[cheapest]) cheapest = j;
      }
      for (int j = 0; shape.signs != Signs::in_table && j < shape.dim; ++j) {
        if ((target.at[part + j] < 0) != (asked.flips && j == cheapest)) own[j] = -own[j];
      }
    }
    return cost;
  }

  VQROUND_HOST_DEVICE Vector nearest_levels(int64_t first, const Vector& target) const {
    const bool flips = must_flip(target.at);
    Vector levels = {}, others = {};
    const float cost = search(first, target, has_own_shift() ? 0 : shift_, flips ? 0 : -1, levels);
    if (has_own_shift()) return search(first, target, 1, -1, others) < cost ? others : levels;
    const int dim = lattice_.shape.dim;
    return flips && dim < vector_size && search(first, target, 0, dim, others) < cost ? others : levels;
  }

  /// Whether moving from the anchors to `rounded` lowers the error. The search knew only the Hessian's diagonal.
  VQROUND_HOST_DEVICE bool is_better(int64_t first, const Vector& values, const Vector& rounded) const {
    float rise = 0;
    for (int j = 0; j < vector_size; ++j) {
      const float anchor = own_.anchors[first + j];
      rise += importance(first + j) * (anchor - rounded.at[j]) * (2 * values.at[j] - rounded.at[j] - anchor);
    }
    return rise < 0;
  }

  VQROUND_HOST_DEVICE void round_vector(int64_t first) const {
    const Vector levels = nearest_levels(first, at_their_turns(first, nullptr));
    Vector rounded, errors;
    for (int j = 0; j < vector_size; ++j) {
      rounded.at[j] = scale_ * levels.at[j];
      errors.at[j] = own_.anchors[first + j] - rounded.at[j];
    }
    const Vector values = at_their_turns(first, &rounded);
    const bool moves = !is_sweep() || is_better(first, values, rounded);
    team_.for_columns(first, first + vector_size, [&](int64_t column) {
      view_.values[at(column)] = moves ? values.at[column - first] : own_.values[column];
      view_.errors[at(column)] = moves ? errors.at[column - first] : 0;
      if (moves) view_.codes[at(column)] = static_cast<float>(view_.levels.nearest(levels.at[column - first], 0));
    });
    if (!moves || view_.coupling == nullptr) return;
    const int64_t next = first + vector_size;
    team_.pass_on(own_.values + next, view_.columns - next, coupling(first) + next, view_.columns, errors.at);
  }

  const ColumnView& view_;
  const LatticeView& lattice_;
  int64_t row_;
  int64_t start_;  ///< Of this row's matrix, among the columns of the whole batch.
  VectorRow& own_;
  const Team& team_;
  float scale_ = 0;  ///< Of the present group.
  int shift_ = 0;    ///< 0 for down, or none, and 1 for up.
};

}  // namespace vqround
