#pragma once

#include <cstdint>

namespace vqround::cpu {

/// The arrays of add_sparse_product in kernels/products.h, contiguous.
struct SparseProduct {
  float* out;
  const float* sparse;
  const float* dense;
  int64_t inner;
  int64_t columns;
};
/// Works on the rows [begin, end).
void add_sparse_rows(const SparseProduct& product, int64_t begin, int64_t end);

}  // namespace vqround::cpu
