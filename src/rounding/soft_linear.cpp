#include "rounding/soft_linear.h"

#include "kernels/dispatch.h"
#include "kernels/products.h"
#include "kernels/transfer.h"
#include "rounding/sharing.h"

namespace vqround {
namespace {

/// The weights of one product: fixed-point weights whose offsets, and perhaps scales, take part in autograd.
class ProductWeights final : public Linear {
 public:
  ProductWeights(FixedPointWeights fixed, double soft_share)
      : Linear(fixed.values.size(0), fixed.values.size(1)), fixed_(std::move(fixed)), soft_share_(soft_share) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return decoded_rows(fixed_, first, count, type);
  }

  std::shared_ptr<const Linear> to(Device /*device*/) const override { return shared_from_this(); }

 private:
  /// A block's minimum is tuned in proportion to its scale, so the scale's gradient is that of all the block's values.
  std::vector<Tensor> parameters() const override { return {fixed_.offsets, fixed_.grid.scale}; }

  /// The gradient of a whole row's scale follows from the outputs. A block's needs that of every weight.
  bool needs_output() const override { return fixed_.grid.scale.requires_grad() && fixed_.grid.scale.size(1) == 1; }

  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    // On a GPU, x and the gradient have been rounded to `precision` already, once for all their products.
    const auto& [x, y, y_gradient, precision] = product;
    const bool by_blocks = fixed_.grid.scale.requires_grad() && !needs_output();
    Tensor by_scale;
    if (needs_output()) by_scale = (y * y_gradient).sum(0).unsqueeze(1) / fixed_.grid.scale;

    // A lone dot product costs about as much as four weights of an fp32 matrix product, and more of a 16-bit one.
    const double break_even = precision == at::kFloat ? 0.25 : precision == at::kShort ? 0.17 : 0.1;
    if (use_cpu_kernels(x) && soft_share_ < break_even && !by_blocks) {
      return {sparse_offset_gradient(fixed_, x, y_gradient), by_scale};
    }

    const Tensor by_offsets = x.new_zeros(fixed_.offsets.sizes(), at::kFloat);
    std::vector<Tensor> block_sums;
    const Tensor operand = x.to(operand_type(precision));
    // Each tile costs a pass over the offsets, so there is only one where they are as many as the weights.
    const int64_t step = fixed_.offsets.numel() < fixed_.values.numel() ? tile_rows(x) : outputs();
    for (int64_t first = 0; first < outputs(); first += step) {
      const int64_t count = std::min(step, outputs() - first);
      const Tensor tile = x.new_empty({count, inputs()}, at::kFloat);
      multiply(tile, y_gradient.narrow(1, first, count).t(), operand, precision);
      if (by_blocks) {
        block_sums.push_back(
            rows(first, count, at::kFloat).mul_(tile).view({count, fixed_.grid.scale.size(1), -1}).sum(2));
      }
      add_offset_gradient(fixed_, first, tile, by_offsets);
    }
    return {by_offsets, by_blocks ? at::cat(block_sums) / fixed_.grid.scale : by_scale};
  }

  FixedPointWeights fixed_;
  double soft_share_;
};

class SoftLinear final : public Linear {
 public:
  /// `values` and `indices` are those of the layer's fixed-point weights from row `first` on, or copies on its device.
  SoftLinear(const SoftLayer& layer, int64_t first, Tensor values, Tensor indices)
      : Linear(values.size(0), values.size(1)),
        layer_(layer),
        first_(first),
        values_(std::move(values)),
        indices_(std::move(indices)) {}

  Tensor forward(const Tensor& x, ScalarType precision) const override { return now()->forward(x, precision); }

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    const NoGradients no_gradients;
    return now()->rows(first, count, type);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<SoftLinear>(layer_, first_, upload(values_, device), upload(indices_, device));
  }

 private:
  std::shared_ptr<const Linear> now() const {
    SoftLayer near = soft_rows(layer_, first_, outputs());
    near.fixed.values = values_;
    near.fixed.indices = indices_;
    return std::make_shared<ProductWeights>(current_weights(near), layer_.soft_share);
  }

  const SoftLayer& layer_;
  int64_t first_;
  Tensor values_, indices_;
};

}  // namespace

std::shared_ptr<const Linear> soft_linear(const SoftLayer& layer) {
  return soft_linear(layer, 0, layer.fixed.values.size(0));
}

std::shared_ptr<const Linear> soft_linear(const SoftLayer& layer, int64_t first, int64_t count) {
  const FixedPointWeights fixed = soft_rows(layer, first, count).fixed;
  return std::make_shared<SoftLinear>(layer, first, fixed.values, fixed.indices);
}

}  // namespace vqround
