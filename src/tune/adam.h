#pragma once

#include <vector>

#include "kernels/tensor.h"

namespace vqround {

/// Adam with decay rates 0.9 and 0.99. LibTorch's own would bring in all of its headers.
class Adam {
 public:
  explicit Adam(const std::vector<Tensor>& parameters);

  /// Moves each parameter by its gradient, and clears that.
  void step(double rate);

 private:
  struct State {
    Tensor parameter, mean, square;
  };
  std::vector<State> states_;
  int64_t steps_ = 0;
};

}  // namespace vqround
