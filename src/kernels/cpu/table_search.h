#pragma once

#include "kernels/lattice_view.h"

namespace vqround::cpu {

/// The Team of a VectorPass on a CPU. Each SIMD lane searches its own rows of the table.
struct SimdLanes {
  template <class Body>
  static void for_columns(int64_t begin, int64_t end, const Body& body) {
    for (int64_t column = begin; column < end; ++column) body(column);
  }

  static TrialValues least_costs(const TableQuery& query, const TrialValues& scales);
  static NearestRow nearest_row(const TableQuery& query, float scale);
  /// `count` is a multiple of vector_size.
  static void pass_on(float* values, int64_t count, const float* coupling, int64_t stride, const float* errors);
};

}  // namespace vqround::cpu
