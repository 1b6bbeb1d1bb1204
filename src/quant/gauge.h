#pragma once

#include "distributed/process_group.h"
#include "model/decoder.h"

// Measures how much the KL to a float model curves. With g the gradient of the loss on tokens that the model itself
// draws, the mean of g gᵀ is that curvature.

namespace vqround {

/// A callback that receives a matrix product's input [T, K] and the gradient of its output [T, N].
using Gauge = std::function<void(const Tensor& x, const Tensor& y_gradient)>;

/// `inner`, posing as a layer that is being tuned, so that the backward pass shows each product to `gauge`.
/// A lookup has no input, and is shown with the gradient [T, K] of the rows that it took.
std::shared_ptr<const Linear> gauged_linear(std::shared_ptr<const Linear> inner, Gauge gauge, Device device);

/// How the windows go through a model that has gauges.
struct GaugedPasses {
  TokenBatch windows;
  int64_t kept_blocks = 0;  ///< See backpropagate().
  uint64_t seed = 0;
  ProcessGroup processes;
  ScalarType precision = at::kFloat;  ///< Of the matrix products.

  /// Takes the loss on drawn tokens backward through `model`, for each of this process's windows.
  /// `at_head`, if given, is shown the head's input [T, E], and that input's gradient.
  void run(const Decoder& model, const Gauge& at_head = nullptr) const;
};

}  // namespace vqround
