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
  virtual Tensor forward(const Tensor& x, ScalarType precision) const;

  /// The gradient [T, K] of x, given that of x Wᵀ [T, N].
  Tensor input_gradient(const Tensor& output_gradient, ScalarType precision) const;

  /// `count` rows of W from `first` on. They need not be contiguous.
  virtual Tensor rows(int64_t first, int64_t count, ScalarType type) const = 0;
  /// The rows [..., K] that `ids` [...] name, in fp32, as of an embedding. `ids` is where W is.
  virtual Tensor lookup(const Tensor& ids) const;
  /// All of W, in fp32.
  Tensor matrix() const { return rows(0, outputs_, at::kFloat).contiguous(); }

  /// The same matrix, stored on `device`.
  virtual std::shared_ptr<const Linear> to(Device device) const = 0;

 protected:
  /// What the backward pass knows of one product y = x Wᵀ.
  struct Product {
    Tensor x;           ///< [T, K]
    Tensor y;           ///< [T, N]; undefined unless needs_output().
    Tensor y_gradient;  ///< [T, N]
    ScalarType precision;
  };

  /// What W depends on, if it is being tuned; and those tensors' gradients.
  virtual std::vector<Tensor> parameters() const { return {}; }
  virtual std::vector<Tensor> parameter_gradients(const Product& /*product*/) const { return {}; }
  virtual bool needs_output() const { return false; }

  /// How many rows to take at a time for products with `x`.
  int64_t tile_rows(const Tensor& x) const;

 private:
  int64_t outputs_;
  int64_t inputs_;
};

/// A matrix kept in the float type in which it was stored. It gets a gradient if it asks for one.
std::shared_ptr<const Linear> float_linear(const Tensor& weight);

}  // namespace vqround
