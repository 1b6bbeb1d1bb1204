#pragma once

#include "kernels/tensor.h"

namespace vqround {

/// Whether `device` multiplies bf16 in hardware. Where it does not, bf16 is several times slower than fp32.
bool has_fast_bfloat16(Device device);
/// GPUs are taken to, unless this has said otherwise.
void set_gpu_has_bfloat16(bool has_it);

/// Whether `device` multiplies 16-bit integers faster than fp32, as CPUs with AVX2 or with AVX-512 VNNI do.
bool has_fast_int16(Device device);

// A precision is fp32, bf16, fp16, or at::kShort for the scaled integers of cpu/int16_product.h. Those are about as
// exact as fp16, and have the range of fp32. Where they would gain nothing, as in a small product, fp32 is used.

/// The type in which a product at `precision` takes its operands.
inline ScalarType operand_type(ScalarType precision) { return precision == at::kShort ? at::kFloat : precision; }

/// out = a b, or out += a b, with the operands rounded to `precision`. `out` is fp32 and may be a slice.
void multiply(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision);
void multiply_add(const Tensor& out, const Tensor& a, const Tensor& b, ScalarType precision);

/// out += sparse dense, for a contiguous `out`. A CPU spends no time on the zeros of `sparse`.
void add_sparse_product(const Tensor& out, const Tensor& sparse, const Tensor& dense);

/// Adds xᵀx, for x [T, K], to the upper triangle of `sum` [K, K], at about half the cost of the whole product.
/// What lies below the diagonal is unspecified. `precision` is fp32 or int16.
void add_upper_gram(const Tensor& sum, const Tensor& x, ScalarType precision = at::kFloat);

}  // namespace vqround
