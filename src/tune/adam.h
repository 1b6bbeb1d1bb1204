#pragma once

#include <vector>

#include "kernels/tensor.h"

namespace vqround {

/// LibTorch's fused Adam, with decay rates 0.9 and 0.99. torch::optim would bring in all of LibTorch's headers.
class Adam {
 public:
  explicit Adam(std::vector<Tensor> parameters);

  /// Moves each parameter by its gradient, and clears that.
  void step(double rate);

 private:
  std::vector<Tensor> parameters_, means_, squares_;
  Tensor steps_;
};

}  // namespace vqround
