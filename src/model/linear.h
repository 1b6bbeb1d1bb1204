#pragma once

#include <memory>

#include "kernels/tensor.h"

namespace vqround {

/// A weight matrix W [N, K], however it is stored: float, packed or being tuned.
///
/// A subclass only says how to produce some of its rows. Products take them a tile at a time, and again in the
/// backward pass, so no float copy of W is ever kept. Must be owned by a shared_ptr.
class Linear : public std::enable_shared_from_this<Linear> {
 public:
  Linear(int64_t outputs, int64_t inputs) : outputs_(outputs), inputs_(inputs) {}
  virtual ~Linear() = default;

  int64_t outputs() const { return outputs_; }
  int64_t inputs() const { return inputs_; }

  /// x Wᵀ for x [..., K], with the operands rounded to `precision`. Takes part in autograd.
  Tensor forward(const Tensor& x, ScalarType precision = at::kFloat) const;

  /// The gradient [T, K] of x, given that of x Wᵀ [T, N].
  Tensor input_gradient(const Tensor& output_gradient, ScalarType precision) const;

  /// `count` rows of W from `first` on, in any float type.
  virtual Tensor rows(int64_t first, int64_t count) const = 0;

  /// The same matrix, stored on `device`.
  virtual std::shared_ptr<const Linear> to(Device device) const = 0;

 protected:
  /// What W depends on, if it is being tuned; and that tensor's gradient, from x [T, K] and the output's [T, N].
  virtual Tensor parameter() const { return {}; }
  virtual Tensor parameter_gradient(const Tensor& /*x*/, const Tensor& /*output_gradient*/,
                                    ScalarType /*precision*/) const {
    return {};
  }

  /// How many rows to take at a time for products with `x`.
  int64_t tile_rows(const Tensor& x) const;

 private:
  int64_t outputs_;
  int64_t inputs_;
};

/// A matrix kept in the float type in which it was stored.
std::shared_ptr<const Linear> float_linear(const Tensor& weight);

}  // namespace vqround
