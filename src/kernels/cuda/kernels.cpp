#include "kernels/cuda/kernels.h"

#include <ATen/ops/searchsorted.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include "base/errors.h"
#include "kernels/cuda/threads.h"
#include "kernels/cuda/vectors.h"
#include "kernels/dispatch.h"

namespace vqround::cuda {
namespace {

#ifdef VQROUND_CUDA_KERNELS
constexpr bool has_gpu_code = true;
#else
constexpr bool has_gpu_code = false;
#endif

/// `operands` are all the tensors whose memory a kernel touches.
Device checked_device(std::initializer_list<Tensor> operands) {
  const Device device = operands.begin()->device();
  for (const Tensor& operand : operands) {
    TORCH_CHECK(!operand.defined() || (operand.device() == device && operand.is_contiguous()),
                "a kernel's operand is not contiguous, or not on ", device);
  }
  return device;
}

/// `start` takes the GPU's index and its stream.
template <class Start>
void launch_on_gpu([[maybe_unused]] Device device, [[maybe_unused]] const Start& start) {
  if constexpr (has_gpu_code) {
    const char* error = start(device.index(), c10::impl::VirtualGuardImpl(at::kCUDA).getStream(device).native_handle());
    if (error != nullptr) fail("a CUDA kernel did not start: {}", error);
  } else {
    fail("this build has no CUDA kernels: build again with nvcc on PATH");
  }
}

template <class Kernel>
int64_t threads_to_run(const Kernel& /*kernel*/, int64_t threads) {
  return on_host_launch ? on_host_launch(typeid(Kernel), threads) : threads;
}

template <class Kernel>
void launch(const Kernel& kernel, int64_t rows, int64_t columns, std::initializer_list<Tensor> operands) {
  const Device device = checked_device(operands);
  if (rows == 0 || columns == 0) return;
  if (device.is_cuda())
    return launch_on_gpu(device,
                         [&](auto... place) -> const char* { return launch_threads(kernel, rows, columns, place...); });
  for (int64_t thread = 0, threads = threads_to_run(kernel, rows * columns); thread < threads; ++thread)
    kernel(thread / columns, thread % columns);
}

/// Gives each row of `block` a warp.
template <class Kernel>
void launch_for_rows(const Kernel& kernel, const ColumnBlock& block) {
  const GroupFactors factors = block.factors.value_or(GroupFactors());
  const Device device = checked_device({block.values, block.anchors, block.affine.scale, block.affine.zero,
                                        block.affine.minimum, block.coupling, block.codes, block.importance,
                                        factors.scale_unit, factors.scale, factors.minimum_unit, factors.minimum});
  if (device.is_cuda())
    return launch_on_gpu(device, [&](auto... place) -> const char* { return launch_warps(kernel, place...); });
  const auto each_lane = [](const auto& phase) {
    for (int lane = 0; lane < warp_lanes; ++lane) phase(lane);
  };
  typename Kernel::Row own = {};
  for (int64_t row = 0, rows = threads_to_run(kernel, kernel.view.rows); row < rows; ++row) kernel(row, own, each_lane);
}

template <class Kernel>
void launch(const Kernel& kernel, int64_t rows, int64_t columns, const FixedPointWeights& fixed,
            const Tensor& operand) {
  const Grid& grid = fixed.grid;
  launch(kernel, rows, columns,
         {fixed.values, grid.scale, grid.zero, grid.sub_scale, grid.minimum, grid.sub_minimum, fixed.indices,
          fixed.offsets, operand});
}

/// Readers, with the tensors that it points into. Sorting anew each time keeps the state at two bytes a vector.
struct SortedVectors {
  SortedVectors(const FixedPointWeights& fixed, int64_t begin, int64_t end) {
    const int64_t codewords = fixed.offsets.size(0);
    const int64_t dim = fixed.offsets.size(1);
    const Tensor indices = fixed.indices.slice(0, begin / dim, ceil_div(end, dim)).to(at::kInt);
    Tensor sorted;
    std::tie(sorted, order) = indices.sort(/*stable=*/true, 0, /*descending=*/false);
    starts = at::searchsorted(sorted, at::arange(codewords + 1, indices.options()));
    constexpr int64_t vectors_a_thread = 32;
    const int64_t slices = ceil_div(indices.numel(), codewords * vectors_a_thread);
    readers = {
        order.const_data_ptr<int64_t>(), starts.const_data_ptr<int64_t>(), begin, end, dim, codewords * dim, slices};
  }

  Tensor order, starts;
  Readers readers = {};
};

template <class Number>
void decode_as(const FixedPointWeights& fixed, int64_t first, const Tensor& out) {
  launch(Decode<Number>{view_of(fixed), first, out.data_ptr<Number>()}, out.size(0), out.size(1), fixed, out);
}

}  // namespace

bool is_compiled() {
#ifdef VQROUND_CUDA_KERNELS
  static const bool fits_gpu = has_code_for_gpu();
  return fits_gpu;
#else
  return false;
#endif
}

void decode_rows(const FixedPointWeights& fixed, int64_t first, const Tensor& out) {
  if (out.scalar_type() == at::kBFloat16) return decode_as<c10::BFloat16>(fixed, first, out);
  if (out.scalar_type() == at::kHalf) return decode_as<c10::Half>(fixed, first, out);
  decode_as<float>(fixed, first, out);
}

Tensor hard_codes(const FixedPointWeights& fixed) {
  Tensor codes = at::empty(fixed.values.sizes(), fixed.values.options().dtype(at::kByte));
  launch(RoundToCodes{view_of(fixed), codes.data_ptr<uint8_t>()}, codes.size(0), codes.size(1), fixed, codes);
  return codes;
}

void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum) {
  const int64_t begin = first * row_gradient.size(1);
  const SortedVectors vectors(fixed, begin, begin + row_gradient.numel());
  const Tensor sums = row_gradient.new_empty({vectors.readers.slices, sum.numel()});
  launch(GatherGradient{view_of(fixed), vectors.readers, row_gradient.const_data_ptr<float>(), sums.data_ptr<float>()},
         sums.size(0), sums.size(1), fixed, row_gradient);
  sum.view(-1).add_(sums.sum(0));
}

Tensor count_by_decidedness(const FixedPointWeights& fixed) {
  const int64_t weights = fixed.values.numel();
  const int64_t threads = std::min<int64_t>(ceil_div(weights, 1024), 4096);
  const Tensor counts = at::zeros({decidedness_levels, threads}, fixed.values.options().dtype(at::kInt));
  launch(CountLevels{view_of(fixed), weights, threads, counts.data_ptr<int32_t>()}, 1, threads, fixed, counts);
  return counts.sum(1);
}

Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level) {
  const SortedVectors vectors(fixed, 0, fixed.values.numel());
  const Tensor sums = fixed.offsets.new_empty({2, vectors.readers.slices, vectors.readers.entries});
  launch(Harden{view_of(fixed), vectors.readers, level.const_data_ptr<int64_t>(), sums[0].data_ptr<float>(),
                sums[1].data_ptr<float>()},
         sums.size(1), sums.size(2), fixed, level);
  return {sums[0].sum(0).view_as(fixed.offsets), sums[1].sum(0).view_as(fixed.offsets)};
}

Tensor grid_errors(const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero, int top) {
  const Tensor weights = weight.contiguous();
  const Tensor costs = importance.contiguous();
  const Tensor scales = scale.contiguous();
  const Tensor zeros = zero.contiguous();
  Tensor errors = scale.new_empty(scale.sizes());
  launch(TryGrids{weights.const_data_ptr<float>(), costs.const_data_ptr<float>(), scales.const_data_ptr<float>(),
                  zeros.const_data_ptr<float>(), errors.data_ptr<float>(), scale.size(1),
                  weight.numel() / importance.numel(), weight.size(1) / scale.size(1), scale.size(2),
                  static_cast<float>(top)},
         1, errors.numel(), {weights, costs, scales, zeros, errors});
  return errors;
}

void round_columns(const ColumnView& view, const ColumnBlock& block) { launch_for_rows(RoundColumns{view}, block); }

void round_vectors(const ColumnView& view, const LatticeView& lattice, const ColumnBlock& block) {
  launch_for_rows(RoundVectors{view, lattice}, block);
}

void improve_factors(const ColumnView& view, std::initializer_list<Tensor> operands) {
  launch(ImproveFactors{view}, view.columns / view.search.group_size, view.rows, operands);
}

}  // namespace vqround::cuda
