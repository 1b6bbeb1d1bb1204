#include "rounding/soft_layer.h"

#include "files/pages.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

/// Drops `dropped` of the positions' `fraction_bits`, so that each remainder keeps its side of ½.
Tensor narrowed(const Tensor& on_grid, int fraction_bits, int dropped) {
  if (dropped == 0) return on_grid;
  // Rounding up would carry the remainders just below ½ onto it, so those are cut off instead.
  const int mask = (1 << (fraction_bits - dropped)) - 1;
  const Tensor below = on_grid.bitwise_right_shift(dropped);
  const Tensor carry = on_grid.bitwise_right_shift(dropped - 1).bitwise_and_(1);
  return below.add_(carry.mul_(below.bitwise_and(mask).ne_(mask / 2)));
}

/// From positions with `fixed.zoom_bits` more fraction bits than it has. Remainders that it cannot hold become hard.
Tensor zoomed(const Tensor& position, const FixedPointWeights& fixed) {
  if (fixed.zoom_bits == 0) return position;
  const int bits = fixed.fraction_bits + fixed.zoom_bits;
  const int unit = 1 << fixed.fraction_bits;
  const Tensor fraction = position.bitwise_and((1 << bits) - 1).sub_(fixed.remainder_lead()).clamp_(0, unit);
  return fraction.add_(position.bitwise_right_shift(bits), unit);
}

FixedPointWeights pack_weights(const Rounded& start, bool keep_remainder) {
  const Grid& grid = start.grid;
  const int bits = start.fraction_bits();
  const bool wide = soft_weight_bytes(grid.bits) > 1;
  const Tensor values =
      at::empty(start.position.sizes(), start.position.options().dtype(wide ? at::kShort : at::kByte));
  FixedPointWeights fixed = {values, wide ? bits : 8 - grid.bits, grid, {}, {}};
  // Tuning flips only weights that are nearly tied, and needs their remainders to a sixteenth.
  constexpr int least_remainder_bits = 4;
  fixed.zoom_bits = std::max(least_remainder_bits - fixed.fraction_bits, 0);
  const int dropped = bits - fixed.fraction_bits - fixed.zoom_bits;
  for (int64_t first = 0, step = chunk_rows(values.size(1), values.device()); first < values.size(0); first += step) {
    Tensor position = start.position.slice(0, first, first + step);
    if (!keep_remainder) position = position.bitwise_and(-(1 << bits)).add_(1 << (bits - 1));
    values.slice(0, first, first + step)
        .copy_(zoomed(narrowed(position.clamp(0, grid.top() << bits), bits, dropped), fixed));
  }
  return fixed;
}

}  // namespace

Tensor latent_of(const Rounded& rounded) {
  const Tensor& position = rounded.position;
  Tensor latent = at::empty(position.sizes(), position.options().dtype(at::kFloat));
  for (int64_t first = 0, step = chunk_rows(latent.size(1), latent.device()); first < latent.size(0); first += step) {
    latent.slice(0, first, first + step)
        .copy_(latent_of(remainder_of({rounded.grid, position.slice(0, first, first + step)})));
  }
  return latent;
}

SoftLayer soft_layer(const Rounded& start, std::shared_ptr<const Parameterization> form, const Factors& factors,
                     bool keep_remainder) {
  SoftLayer layer;
  // Copies, because the start may lie in a mapped file.
  layer.grid = start.grid.map([](const Tensor& part) { return part.clone(); });
  layer.fixed = pack_weights({layer.grid, start.position}, keep_remainder);
  layer.fixed.indices = factors.indices;
  layer.form = std::move(form);
  for (const Tensor& parameter : factors.parameters) layer.parameters.push_back(parameter.clone().requires_grad_());
  layer.is_latent = !keep_remainder;
  return layer;
}

Tensor offsets_of(const SoftLayer& layer) {
  const Tensor entries = layer.form->entries(layer.parameters).contiguous();
  return layer.is_latent ? rectified_sigmoid(entries) - 0.5 : entries;
}

Grid current_grid(const SoftLayer& layer) {
  return layer.log_scale.defined() ? scaled_grid(layer.grid, layer.log_scale.exp(), layer.scale_types) : layer.grid;
}

FixedPointWeights current_weights(const SoftLayer& layer) {
  FixedPointWeights fixed = layer.fixed;
  fixed.values = upload(fixed.values, layer.device());
  fixed.indices = upload(fixed.indices, layer.device());
  fixed.offsets = offsets_of(layer);
  fixed.grid = current_grid(layer);
  return fixed;
}

Rounded current_rounding(const SoftLayer& layer, bool is_soft) {
  const NoGradients no_gradients;
  FixedPointWeights fixed = current_weights(layer);
  const Grid grid = fixed.grid;
  const Tensor codes = hard_codes(fixed);
  Rounded rounded = {grid, codes};
  if (is_soft) {
    // On this grid, a weight's value is its position.
    fixed.grid = {grid.bits, false, grid.scale.new_ones({codes.size(0), 1}), grid.scale.new_zeros({codes.size(0), 1})};
    fixed.straight_through = false;
    rounded = around_codes(grid, codes.to(at::kFloat), decoded_rows(fixed, 0, codes.size(0), at::kFloat));
  }
  release_pages();
  return rounded;
}

void harden_to_share(SoftLayer& layer, double share) {
  const NoGradients no_gradients;
  const FixedPointWeights fixed = current_weights(layer);
  const Tensor counts = count_by_decidedness(fixed);
  // Weights that tie stay soft together, so the share may end a little above its target.
  const Tensor stays = counts.cumsum(0) - counts < static_cast<int64_t>(std::ceil(share * layer.weights()));
  layer.members = harden_from_level(fixed, stays.sum());
  if (!fixed.values.is_same(layer.fixed.values)) layer.fixed.values.copy_(fixed.values);
  if (counts.is_cpu()) layer.soft_share = (counts * stays).sum().item<double>() / layer.weights();
  release_pages(layer.fixed.values.const_data_ptr());
  release_pages(layer.fixed.indices.const_data_ptr());
}

void enrol_all_weights(SoftLayer& layer) {
  const NoGradients no_gradients;
  const Tensor offsets = offsets_of(layer);
  const int64_t dim = offsets.size(1);
  const Tensor indices = layer.fixed.indices.cpu().to(at::kLong);
  Tensor counts = indices.bincount({}, offsets.size(0)).to(at::kFloat).unsqueeze(1);
  if (layer.weights() % dim != 0) {  // The last vector's padding is no weight.
    counts = counts.repeat({1, dim});
    counts[indices[-1].item<int64_t>()].slice(0, layer.weights() % dim).sub_(1);
  }
  counts = counts.to(layer.device());
  layer.members = {counts.expand_as(offsets), (counts / 2).expand_as(offsets)};
}

}  // namespace vqround
