#include "kernels/cuda/kernels.h"

#include <c10/core/impl/VirtualGuardImpl.h>

#include <bit>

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

/// `out`, if there is one, has a value for each weight of the rows from `first_row` on.
Runs runs_of(const FixedPointWeights& fixed, int64_t first_row = 0, const Tensor& out = {}) {
  const auto is_aligned = [](const Tensor& all) {
    return !all.defined() || reinterpret_cast<uintptr_t>(all.const_data_ptr()) % (full_run * all.element_size()) == 0;
  };
  const int64_t group_size = fixed.values.size(1) / fixed.grid.groups();
  return {view_of(fixed), first_row, group_size % full_run == 0 && is_aligned(fixed.values) && is_aligned(out)};
}

/// Gives each of the `runs` in so many `rows` of `fixed` a thread. `operand` is what else the kernel is given.
template <class Kernel>
void launch_for_runs(const Kernel& kernel, const Runs& runs, int64_t rows, const FixedPointWeights& fixed,
                     const Tensor& operand) {
  const Grid& grid = fixed.grid;
  launch(kernel, rows, fixed.values.size(1) / runs.length(),
         {fixed.values, grid.scale, grid.zero, grid.sub_scale, grid.minimum, grid.sub_minimum, fixed.indices,
          fixed.offsets, operand});
}

template <class Number>
void decode_as(const FixedPointWeights& fixed, int64_t first, const Tensor& out) {
  const Runs runs = runs_of(fixed, first, out);
  launch_for_runs(Decode<Number>{runs, out.data_ptr<Number>()}, runs, out.size(0), fixed, out);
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
  const Runs runs = runs_of(fixed, 0, codes);
  launch_for_runs(RoundToCodes{runs, codes.data_ptr<uint8_t>()}, runs, codes.size(0), fixed, codes);
  return codes;
}

void add_offset_gradient(const FixedPointWeights& fixed, int64_t first, const Tensor& row_gradient, const Tensor& sum) {
  const Tensor sums_and_largest = sum.new_zeros({sum.numel() + 1}, at::kLong);
  auto* sums = sums_and_largest.data_ptr<int64_t>();
  const int term_bits = 62 - static_cast<int>(std::bit_width(static_cast<uint64_t>(row_gradient.numel())));
  const GradientTerms terms = {runs_of(fixed, first), row_gradient.const_data_ptr<float>(), sums + sum.numel(), sums,
                               term_bits};
  launch_for_runs(FindLargestTerm{terms}, terms.runs, row_gradient.size(0), fixed, row_gradient);
  launch_for_runs(SumGradient{terms}, terms.runs, row_gradient.size(0), fixed, row_gradient);
  launch(AddGradient{terms, sum.data_ptr<float>()}, 1, sum.numel(), {row_gradient, sum});
}

Tensor count_by_decidedness(const FixedPointWeights& fixed) {
  const Tensor counts = fixed.values.new_zeros({CountLevels::histograms, decidedness_levels}, at::kLong);
  const Runs runs = runs_of(fixed);
  launch_for_runs(CountLevels{runs, counts.data_ptr<int64_t>()}, runs, fixed.values.size(0), fixed, counts);
  return counts.sum(0);
}

Members harden_from_level(const FixedPointWeights& fixed, const Tensor& level) {
  const Tensor counts = fixed.offsets.new_zeros(fixed.offsets.sizes(), at::kLong), sums = counts.clone();
  const Runs runs = runs_of(fixed);
  launch_for_runs(Harden{runs, level.const_data_ptr<int64_t>(), counts.data_ptr<int64_t>(), sums.data_ptr<int64_t>()},
                  runs, fixed.values.size(0), fixed, level);
  return {counts.to(at::kFloat), sums.to(at::kFloat).mul_(fixed.remainder_unit())};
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
