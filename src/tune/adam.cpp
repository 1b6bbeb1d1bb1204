#include "tune/adam.h"

#include <ATen/ops/_fused_adam.h>

namespace vqround {

Adam::Adam(std::vector<Tensor> parameters)
    : parameters_(std::move(parameters)), steps_(parameters_.at(0).new_zeros({})) {
  for (const Tensor& parameter : parameters_) {
    means_.push_back(parameter.new_zeros(parameter.sizes()));
    squares_.push_back(parameter.new_zeros(parameter.sizes()));
  }
}

void Adam::step(double rate) {
  const NoGradients no_gradients;
  std::vector<Tensor> gradients;
  gradients.reserve(parameters_.size());
  for (const Tensor& parameter : parameters_) gradients.push_back(std::exchange(parameter.mutable_grad(), {}));
  steps_.add_(1);
  at::_fused_adam_(parameters_, gradients, means_, squares_, {}, std::vector(parameters_.size(), steps_), rate, 0.9,
                   0.99,
                   /*weight_decay=*/0, /*eps=*/1e-8, /*amsgrad=*/false, /*maximize=*/false);
}

}  // namespace vqround
