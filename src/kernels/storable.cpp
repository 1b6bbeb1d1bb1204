#include "kernels/storable.h"

namespace vqround {
namespace {

constexpr double least_half = 0x1p-24;
constexpr double most_half = 65504;

Tensor finite_half(const Tensor& values) { return values.clamp(-most_half, most_half).to(at::kHalf).to(at::kFloat); }

/// The nearest powers of two that fp16 holds.
Tensor nearest_power(const Tensor& values) {
  const Tensor within = values.clamp(least_half, 0x1p15);
  const Tensor below = within.log2().floor_().exp2_();
  return (within / below).round_().mul_(below);
}

}  // namespace

Tensor nonzero_half(const Tensor& values) { return finite_half(values.abs().clamp_min_(least_half)).copysign_(values); }

Tensor storable_scale(const GridTraits& traits, const Tensor& factor) {
  if (traits.has_power_scale) return nearest_power(factor);
  if (traits.sub_scale == SubScale::none) return nonzero_half(factor);
  if (traits.sub_scale == SubScale::odd) return (factor / 2).floor_().mul_(2).add_(1).clamp_(1, traits.most_sub_scale);
  if (traits.sub_scale == SubScale::fp8) {
    constexpr double least_fp8 = 0x1p-9;
    return factor.clamp(least_fp8, traits.most_sub_scale).to(at::kFloat8_e4m3fn).to(at::kFloat);
  }
  const Tensor whole = factor.round().clamp_(traits.least_sub_scale, traits.most_sub_scale);
  return whole.masked_fill_(whole == 0, 1);
}

Tensor storable_minimum(const GridTraits& traits, const Tensor& factor) {
  return traits.sub_scale == SubScale::none ? finite_half(factor) : factor.round().clamp_(0, traits.most_sub_scale);
}

}  // namespace vqround
