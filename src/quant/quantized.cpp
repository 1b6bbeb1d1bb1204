#include "quant/quantized.h"

#include "kernels/cells.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

class QuantizedLinear final : public Linear {
 public:
  explicit QuantizedLinear(Cells cells)
      : Linear(cells.values.size(0), cells.values.size(1)), cells_(std::move(cells)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return decoded_rows(cells_, first, count, type);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    Cells moved = cells_;
    for (Tensor* part : {&moved.values, &moved.scale, &moved.zero}) *part = upload(*part, device);
    return std::make_shared<QuantizedLinear>(moved);
  }

 private:
  Cells cells_;
};

}  // namespace

std::shared_ptr<const Linear> quantized_linear(const Quantized& weight) {
  return fixed_point_linear(weight.grid, weight.codes, 0);
}

std::shared_ptr<const Linear> fixed_point_linear(const Grid& grid, const Tensor& cells, int fraction_bits) {
  return std::make_shared<QuantizedLinear>(
      Cells{cells.contiguous(), fraction_bits, grid.scale.contiguous(), grid.zero.contiguous(), {}, {}});
}

}  // namespace vqround
