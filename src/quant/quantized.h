#pragma once

#include <map>

#include "model/decoder.h"
#include "quant/grid.h"

namespace vqround {

/// A hard-rounded weight matrix.
struct Quantized {
  Grid grid;
  Tensor codes;  ///< [N, K], uint8, contiguous.

  Quantized to(Device device) const { return {grid.to(device), codes.to(device)}; }
};

using QuantizedLayers = std::map<LayerId, Quantized>;

/// Multiplies by `weight`, decoding it a tile at a time.
std::shared_ptr<const Linear> quantized_linear(const Quantized& weight);

/// `model` with `layers` in place of its own projections.
Decoder with_layers(Decoder model, const QuantizedLayers& layers);

}  // namespace vqround
