#include "tune/adam.h"

#include <cmath>

namespace vqround {

Adam::Adam(const std::vector<Tensor>& parameters) {
  for (const Tensor& parameter : parameters) {
    states_.push_back({parameter, parameter.new_zeros(parameter.sizes()), parameter.new_zeros(parameter.sizes())});
  }
}

void Adam::step(double rate) {
  constexpr double mean_decay = 0.9;
  constexpr double square_decay = 0.99;
  constexpr double epsilon = 1e-8;
  const NoGradients no_gradients;
  ++steps_;
  const double mean_bias = 1 - std::pow(mean_decay, steps_);
  const double root_bias = std::sqrt(1 - std::pow(square_decay, steps_));
  for (const auto& [parameter, mean, square] : states_) {
    const Tensor gradient = std::exchange(parameter.mutable_grad(), {});
    mean.lerp_(gradient, 1 - mean_decay);
    square.mul_(square_decay).addcmul_(gradient, gradient, 1 - square_decay);
    parameter.addcdiv_(mean, square.sqrt().add_(epsilon * root_bias), -rate * root_bias / mean_bias);
  }
}

}  // namespace vqround
