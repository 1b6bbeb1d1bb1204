#pragma once

#include "kernels/columns.h"
#include "kernels/fixed_point.h"
#include "kernels/lattice_view.h"
#include "kernels/search.h"

/// The CUDA kernels, under the names and contracts of kernels/fixed_point.h and kernels/search.h. They run on
/// LibTorch's current stream, and none waits for the GPU. Given tensors in host memory, they run their threads in a
/// loop.
namespace vqround::cuda {

/// Whether this build has the kernels' code for the current GPU, which takes nvcc and sm_80 or newer.
bool is_compiled();

/// Is told of each launch that runs in a loop, and returns how many of its threads are to run. With it, tests count
/// launches and make a kernel wrong.
inline std::function<int64_t(const std::type_info& kernel, int64_t threads)> on_host_launch;

/// `out` may also be bf16 or fp16.
void decode_rows(const FixedPointWeights& fixed, int64_t first, const Tensor& out);
Tensor hard_codes(const FixedPointWeights& fixed);
void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum);
Tensor count_by_decidedness(const FixedPointWeights& fixed);
Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level);

Tensor grid_errors(const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero, int top);
// `block` and `operands` are the tensors that the views point into.
void round_columns(const ColumnView& view, const ColumnBlock& block);
void round_vectors(const ColumnView& view, const LatticeView& lattice, const ColumnBlock& block);
void improve_factors(const ColumnView& view, std::initializer_list<Tensor> operands);

}  // namespace vqround::cuda
