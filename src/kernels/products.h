#pragma once

#include "kernels/tensor.h"

namespace vqround {

/// Whether `device` multiplies bf16 in hardware. Where it does not, bf16 is several times slower than fp32.
bool has_fast_bfloat16(Device device);

/// out = a b, or out += a b, with the operands rounded to `precision`. `out` is fp32 and may be a slice.
void multiply(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision);
void multiply_add(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision);

/// out += sparse dense, for a contiguous `out`. A CPU spends no time on the zeros of `sparse`.
void add_sparse_product(const Tensor& out, const Tensor& sparse, const Tensor& dense);

/// Adds xᵀx, for x [T, K], to the upper triangle of `sum` [K, K], at about half the cost of the whole product.
/// What lies below the diagonal is unspecified.
void add_upper_gram(const Tensor& sum, const Tensor& x);

}  // namespace vqround
