#pragma once

#include "grid/fit.h"
#include "kernels/fixed_point.h"
#include "model/nn/decoder.h"

namespace vqround {

/// A hard-rounded weight matrix.
struct Quantized {
  Grid grid;
  Tensor codes;  ///< [N, K], uint8, contiguous.
};

/// A model's quantized layers, on the host. `get` makes one when it is asked for, so they are never all in memory.
struct ModelLayers {
  GridOptions grid;
  std::function<Quantized(const MatrixSpec&)> get;
  /// Only a layer's grid. It is given where the codes take time to make.
  std::function<Grid(const MatrixSpec&)> get_grid = nullptr;

  /// Those of the draft head, if `grid` has a type for it.
  std::shared_ptr<const ModelLayers> draft = nullptr;

  /// For a caller that reads only the grid and the shape: the codes may all be zero.
  Quantized without_codes(const MatrixSpec& layer) const {
    if (!get_grid) return get(layer);
    return {get_grid(layer), at::zeros({1}, at::kByte).expand({layer.outputs, layer.inputs})};
  }
};

/// Multiplies by `weight`, decoding it a tile at a time.
std::shared_ptr<const Linear> quantized_linear(const Quantized& weight);

/// The same for weights that may lie between their codes.
std::shared_ptr<const Linear> fixed_point_linear(FixedPointWeights fixed);

}  // namespace vqround
