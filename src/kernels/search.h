#pragma once

#include "kernels/tensor.h"

namespace vqround {

/// Σ importance × (rounded − weight)² over each group, for C candidate grids with codes from 0 to `top`.
/// `weight` is [N, K] and `importance` [K]; `scale`, `zero` and the result are [N, G, C].
Tensor grid_errors(const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero, int top);

/// C columns of a weight matrix, transposed so that each is contiguous.
struct ColumnBlock {
  Tensor values;    ///< [C, N]. Each column is left as it was when its turn came.
  Tensor anchors;   ///< [C, N]: what a column's error is measured from. Undefined means from its value.
  Tensor scale;     ///< [C, N]
  Tensor zero;      ///< [C, N]
  Tensor coupling;  ///< [C, C]: column j loses coupling[i, j] times the error of each column i < j.
  Tensor codes;     ///< [C, N], written.
};

/// Rounds the block's columns in turn to codes from 0 to `top`. Returns the errors [C, N], anchor − rounded.
Tensor round_columns(const ColumnBlock& block, int top);

struct Nearest {
  Tensor index;     ///< [n], int64.
  Tensor distance;  ///< [n], squared.
};

/// The nearest of `centroids` [k, d] to each of `points` [n, d]; the first where several tie.
Nearest nearest_centroids(const Tensor& points, const Tensor& centroids);

}  // namespace vqround
