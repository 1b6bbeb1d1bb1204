#pragma once

#include "kernels/column_view.h"
#include "kernels/lattice_shape.h"

namespace vqround {

// What the kernels of kernels/vectors.h read, without LibTorch.

/// A group tries this many neighbouring sub-scales.
constexpr int scale_trials = 8;

struct LatticeView {
  LatticeShape shape;
  int most_sub_scale;
  const float* table;       ///< [dim, rows]
  const float* importance;  ///< [B, C]
  /// [B, C / dim, shifts, rows]: Σ importance × level² of each row of the table, at each place in the block.
  const float* norms;

  VQROUND_HOST_DEVICE int shifts() const { return shape.signs == Signs::in_table ? 2 : 1; }
};

/// A search of the table for the row g that, times a scale s, is nearest to a target t.
///
/// Σ importance × (t − s g)² is a constant plus s × (s × norm − pull · g), with pull = 2 × importance × t. The second
/// factor is a row's *cost*. All scales share its dot product, so that trying one more is cheap.
struct TableQuery {
  const float *table, *norms;
  int rows, dim;
  bool flips;  ///< One weight must take the wrong sign. In each row, it is the one for which that costs least.
  float pull[vector_size];
};

/// A value for each of the sub-scales that are tried.
struct TrialValues {
  float at[scale_trials];
};

/// The first of the rows with the least cost.
struct NearestRow {
  float cost;
  int row;
};

}  // namespace vqround
