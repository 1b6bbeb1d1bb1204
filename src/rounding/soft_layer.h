#pragma once

#include "kernels/fixed_point.h"
#include "quant/rounded.h"
#include "rounding/parameterization.h"

namespace vqround {

/// A weight matrix whose rounding is being learned. The weights' values and indices, which are all that grows with the
/// matrix, may be stored anywhere. The rest is on the device.
struct SoftLayer {
  Grid grid;                ///< As it started.
  FixedPointWeights fixed;  ///< Without offsets: see current_weights().
  std::shared_ptr<const Parameterization> form;
  std::vector<Tensor> parameters;
  /// The entries are latents, and every remainder in the fixed-point weights is ½. Otherwise they are offsets to the
  /// remainders.
  bool is_latent = true;
  Tensor log_scale;  ///< [N, B]: the logarithm of a factor on each block; undefined unless scales are tuned.
  ScaleTypes scale_types;

  Members members;        ///< The weights that the regularizer acts on.
  double soft_share = 1;  ///< At most this share of the weights is still soft. Kept up to date only on a CPU.

  Device device() const { return grid.scale.device(); }
  int64_t weights() const { return fixed.values.numel(); }
};

/// What a soft layer keeps for each weight on a grid of `bits`.
constexpr int soft_weight_bytes(int64_t bits) { return bits > 6 ? 2 : 1; }

/// The latent h⁻¹(remainder), [N, K].
Tensor latent_of(const Rounded& rounded);

/// `start` and `factors` are on the device. The layer has no members yet, and takes the factors' parameters as its own.
/// A weight whose two choices clip to the same code is hard from the start. So is one that is further from a tie than
/// 7/32 of a step at 5 bits, or 3/32 at 6.
SoftLayer soft_layer(const Rounded& start, std::shared_ptr<const Parameterization> form, const Factors& factors,
                     bool keep_remainder);

/// The offsets [k, d] that the parameters give, as a differentiable function of them.
Tensor offsets_of(const SoftLayer& layer);

/// The fixed-point weights on the device, with the offsets and scales that the parameters give.
FixedPointWeights current_weights(const SoftLayer& layer);
/// The grid with those scales.
Grid current_grid(const SoftLayer& layer);

/// Where the weights lie now, on the device: as they are, or as the codes that they round to.
Rounded current_rounding(const SoftLayer& layer, bool is_soft);

/// Permanently rounds the weights furthest from a tie, until about `share` stay soft. The soft ones become `members`.
void harden_to_share(SoftLayer& layer, double share);

/// Makes every weight a member of a latent layer, as the paper's regularizer has it.
void enrol_all_weights(SoftLayer& layer);

}  // namespace vqround
