#include "export/conversion.h"

#include "base/errors.h"
#include "model/load/tensors.h"

namespace vqround {
namespace {

Tensor rounded_scale(const Tensor& scale, DType type) {
  constexpr double least_half = 0x1p-24;
  const Tensor rounded = scale.to(scalar_type(type)).to(at::kFloat);
  return rounded.masked_fill(rounded == 0, least_half);
}

/// The codes as [N, G, group size].
Tensor grouped_codes(const Quantized& weight) {
  return weight.codes.view({weight.codes.size(0), weight.grid.scale.size(1), -1});
}

/// Moves every zero to the middle of a grid with more bits, and the codes with it.
Quantized widened(const Quantized& weight, int bits) {
  const int middle = 1 << (bits - 1);
  const Grid& grid = weight.grid;
  const Tensor shift = (middle - grid.zero).to(at::kByte).unsqueeze(2);
  return {{bits, true, grid.scale, grid.zero.new_full(grid.zero.sizes(), middle)},
          (grouped_codes(weight) + shift).flatten(1).contiguous()};
}

}  // namespace

Quantized convert(const Quantized& weight, const Scheme& scheme) {
  if (weight.grid.type != GridType::integer) return weight;
  const int bits = static_cast<int>(scheme.grid.bits);
  Quantized stored = bits > weight.grid.bits ? widened(weight, bits) : weight;
  const int64_t groups = scheme.grid.group_size > 0 ? weight.codes.size(1) / scheme.grid.group_size : 1;
  stored.grid.scale = per_weight(rounded_scale(stored.grid.scale, scheme.scale_type), groups);
  stored.grid.zero = per_weight(stored.grid.zero, groups);
  return stored;
}

double conversion_error(const ModelLayers& layers, const Scheme& scheme, const MatrixSpec& layer) {
  const Grid grid = layers.without_codes(layer).grid;
  if (grid.type != GridType::integer) return 0;
  const Tensor rounded = rounded_scale(grid.scale, scheme.scale_type);
  if (!rounded.isfinite().all().item<bool>()) {
    refuse("{} has a scale that is too large for half precision: use --format compressed-tensors on a float32 model",
           layer.name);
  }
  if (rounded.equal(grid.scale)) return 0;
  const Tensor codes = grouped_codes(layers.get(layer));
  const Tensor furthest = (codes.amax(2) - grid.zero).maximum(grid.zero - codes.amin(2));
  return ((rounded - grid.scale).abs() / grid.scale * furthest).max().item<double>();
}

}  // namespace vqround
