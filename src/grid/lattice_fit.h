#pragma once
#include "grid/quantized.h"

namespace vqround {

// For the lattice types. The type's blocks divide the rows of `weight` [N, K], and `importance` is [K], or [B, K] for
// as many matrices.

/// A grid whose block scales suit `weight`. Its sub-scales are only a guess: they are chosen with the vectors.
Grid span_lattice(const Tensor& weight, const Tensor& importance, GridType type);

/// The sub-scales and the legal vectors that leave the least Σ importance × error² under the block scales of `grid`.
Quantized nearest_vectors(const Tensor& weight, const Tensor& importance, const Grid& grid);

}  // namespace vqround
