#pragma once

#include <optional>

#include "kernels/column_view.h"
#include "kernels/grid.h"

namespace vqround {

// The solver's inner loop. Weights are transposed here, so that each column is contiguous. The R rows are those of a
// batch of B matrices, one after another, and each matrix has a Hessian of its own.

/// The scales and minima of G groups on any type but the integer one. Each is its unit times its factor, and a search
/// changes only the factors. All are [G, R].
struct GroupFactors {
  GridType type;
  Tensor scale_unit, scale;
  Tensor minimum_unit = {}, minimum = {};  ///< Undefined if the type has none.

  GroupFactors groups(int64_t first, int64_t count) const;
};

/// At most 128 columns.
struct ColumnBlock {
  Tensor values;      ///< [C, R]. Each column is left as it was when its turn came.
  Tensor anchors;     ///< [C, R]: what a column's error is measured from. Undefined means from its value.
  AffineGrid affine;  ///< [C, R]
  Tensor coupling;    ///< [B, C, C]: column j loses coupling[b, i, j] times the error of each column i < j.
  Tensor codes;       ///< [C, R], written.
  /// If given, each group gets the best grid near its own when its turn comes, which is written to these and to
  /// `affine`. A grid is judged by Σ importance × (value − rounded)² in a trial of the same pass over the group.
  std::optional<GroupFactors> factors = {};
  Tensor importance = {};  ///< [B, C]
};

/// For a `block` whose parts are all contiguous, and whose errors go to `errors`.
ColumnView view_of(const ColumnBlock& block, const Tensor& errors);

/// Rounds the block's columns in turn. Returns the errors [C, R], anchor − rounded.
Tensor round_columns(const ColumnBlock& block);

/// The same search for all groups of `values` [K, R], where each weight goes to its nearest level. `importance` is [B,
/// K].
void improve_factors(const Tensor& values, const Tensor& importance, const GroupFactors& factors);

CandidateRules candidate_rules(const GridTraits& traits);

}  // namespace vqround
