#include "quant/quantized.h"

#include "kernels/cells.h"

namespace vqround {
namespace {

class QuantizedLinear final : public Linear {
 public:
  explicit QuantizedLinear(const Quantized& weight)
      : Linear(weight.codes.size(0), weight.codes.size(1)),
        weight_(weight),
        cells_{weight.codes.contiguous(), 0, weight.grid.scale.contiguous(), weight.grid.zero.contiguous(), {}, {}} {}

  Tensor rows(int64_t first, int64_t count) const override {
    Tensor tile = at::empty({count, inputs()}, cells_.scale.options());
    decode_rows(cells_, first, tile);
    return tile;
  }

  std::shared_ptr<const Linear> to(Device device) const override { return quantized_linear(weight_.to(device)); }

 private:
  Quantized weight_;
  Cells cells_;
};

}  // namespace

std::shared_ptr<const Linear> quantized_linear(const Quantized& weight) {
  return std::make_shared<QuantizedLinear>(weight);
}

Decoder with_layers(Decoder model, const QuantizedLayers& layers) {
  for (const auto& [id, weight] : layers) model[id].weight = quantized_linear(weight);
  return model;
}

}  // namespace vqround
