#include "quant/quantized.h"

#include "kernels/fixed_point.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

class QuantizedLinear final : public Linear {
 public:
  explicit QuantizedLinear(FixedPointWeights fixed)
      : Linear(fixed.values.size(0), fixed.values.size(1)), fixed_(std::move(fixed)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return decoded_rows(fixed_, first, count, type);
  }

  Tensor lookup(const Tensor& ids) const override {
    const auto take = [flat = ids.flatten()](const Tensor& all) { return all.index_select(0, flat); };
    FixedPointWeights some = fixed_;
    some.values = take(fixed_.values);
    some.grid = fixed_.grid.map(take);
    return decoded_rows(some, 0, ids.numel(), at::kFloat).unflatten(0, ids.sizes());
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    FixedPointWeights moved = fixed_;
    moved.values = upload(fixed_.values, device);
    moved.grid = fixed_.grid.to(device);
    return std::make_shared<QuantizedLinear>(moved);
  }

 private:
  FixedPointWeights fixed_;
};

}  // namespace

std::shared_ptr<const Linear> quantized_linear(const Quantized& weight) {
  return fixed_point_linear(weight.grid, weight.codes, 0);
}

std::shared_ptr<const Linear> fixed_point_linear(const Grid& grid, const Tensor& fixed, int fraction_bits) {
  const Grid dense = grid.map([](const Tensor& part) { return part.contiguous(); });
  return std::make_shared<QuantizedLinear>(FixedPointWeights{fixed.contiguous(), fraction_bits, dense, {}, {}});
}

}  // namespace vqround
