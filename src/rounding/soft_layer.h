#pragma once

#include "kernels/cells.h"
#include "quant/solver.h"

namespace vqround {

/// Parameters in, soft rounding out.
class Parameterization {
 public:
  virtual ~Parameterization() = default;
  virtual std::vector<Tensor> parameters() const = 0;
  /// Cells::offsets, as a differentiable function of the parameters.
  virtual Tensor offsets() const = 0;
};

/// A weight matrix whose rounding is being learned.
struct SoftLayer {
  Grid grid;
  Cells cells;
  Members members;        ///< The weights that the regularizer acts on.
  double soft_share = 1;  ///< At most this share of the weights is still soft.
  std::shared_ptr<const Parameterization> parameterization;
};

using Rounding = std::map<LayerId, SoftLayer>;

/// Packs weights that lie `remainder` above `base` into cells without a codebook: a byte each, two at 8 bits.
/// A remainder keeps its side of ½. A weight whose two choices clip to the same code is hard from the start.
Cells pack_cells(const Grid& grid, const Tensor& base, const Tensor& remainder);

/// Multiplies by the soft weights of `layer`, which must outlive the result. Gradients go to `layer.cells.offsets`.
std::shared_ptr<const Linear> soft_linear(const SoftLayer& layer);

/// Fixes the most decided weights for good, until about `share` of all are still soft.
void harden_to_share(SoftLayer& layer, double share);

/// What the weights round to now, on the host.
QuantizedLayers harden(const Rounding& rounding);

}  // namespace vqround
