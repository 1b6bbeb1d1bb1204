#pragma once

#include "kernels/cuda/columns.h"
#include "kernels/vector_pass.h"

namespace vqround::cuda {

/// The CUDA kernel of kernels/vectors.h. A warp follows one row, and each lane searches every 32nd row of the table.
struct RoundVectors {
  /// What a warp keeps in shared memory.
  struct Row {
    VectorRow weights;
    TrialValues costs[warp_lanes];
    NearestRow nearest[warp_lanes];
  };

  /// The Team of a VectorPass. All lanes read what a search has left in shared memory, so the next one first waits.
  template <class EachLane>
  struct Warp {
    Row& own;
    const EachLane& each_lane;

    template <class Body>
    VQROUND_HOST_DEVICE void for_columns(int64_t begin, int64_t end, const Body& body) const {
      each_lane([&](int lane) {
        for (int64_t column = begin + lane; column < end; column += warp_lanes) body(column);
      });
    }

    VQROUND_HOST_DEVICE TrialValues least_costs(const TableQuery& query, const TrialValues& scales) const {
      each_lane([](int) {});
      each_lane([&](int lane) {
        TrialValues least;
        for (float& cost : least.at) cost = INFINITY;
        for_own_rows(query, lane, [&](int row) {
          const float norm = query.norms[row], pulled = pull_on(query, row);
          for (int trial = 0; trial < scale_trials; ++trial)
            least.at[trial] = fminf(least.at[trial], scales.at[trial] * norm - pulled);
        });
        own.costs[lane] = least;
      });
      // A lane for each trial gathers its least cost in the first lane's place.
      for_columns(0, scale_trials, [&](int64_t trial) {
        float least = INFINITY;
        VQROUND_UNROLL
        for (const TrialValues& costs : own.costs) least = fminf(least, costs.at[trial]);
        own.costs[0].at[trial] = least;
      });
      return own.costs[0];
    }

    VQROUND_HOST_DEVICE NearestRow nearest_row(const TableQuery& query, float scale) const {
      each_lane([](int) {});
      each_lane([&](int lane) {
        NearestRow best = {INFINITY, 0};
        for_own_rows(query, lane, [&](int row) {
          const float cost = scale * query.norms[row] - pull_on(query, row);
          if (cost < best.cost) best = {cost, row};
        });
        own.nearest[lane] = best;
      });
      NearestRow best = own.nearest[0];
      for (const NearestRow& other : own.nearest) {
        if (other.cost < best.cost || (other.cost == best.cost && other.row < best.row)) best = other;
      }
      return best;
    }

    VQROUND_HOST_DEVICE void pass_on(float* values, int64_t count, const float* coupling, int64_t stride,
                                     const float* errors) const {
      for_columns(0, count, [&](int64_t column) {
        for (int j = 0; j < vector_size; ++j) values[column] -= errors[j] * coupling[j * stride + column];
      });
    }
  };

  ColumnView view;
  LatticeView lattice;

  template <class EachLane>
  VQROUND_HOST_DEVICE void operator()(int64_t row, Row& own, const EachLane& each_lane) const {
    const Warp<EachLane> warp = {own, each_lane};
    VectorPass<Warp<EachLane>>(view, lattice, row, own.weights, warp).run();
  }

  /// Visits every 32nd row of the table, four in a turn so that their loads overlap. 128 divides every table's size.
  template <class Visit>
  VQROUND_HOST_DEVICE static void for_own_rows(const TableQuery& query, int lane, const Visit& visit) {
    constexpr int together = 4;
    for (int first = lane; first < query.rows; first += together * warp_lanes) {
      VQROUND_UNROLL
      for (int turn = 0; turn < together; ++turn) visit(first + turn * warp_lanes);
    }
  }

  /// pull · g for that row g of the table, with the cheapest sign flipped if one must be.
  VQROUND_HOST_DEVICE static float pull_on(const TableQuery& query, int row) {
    float sum = 0, least = INFINITY;
    // A fixed count lets the compiler keep the pulls in registers.
    VQROUND_UNROLL
    for (int j = 0; j < vector_size; ++j) {
      if (j >= query.dim) continue;
      const float term = query.pull[j] * query.table[j * query.rows + row];
      sum += term;
      least = fminf(least, term);
    }
    return query.flips ? sum - 2 * least : sum;
  }
};

}  // namespace vqround::cuda
