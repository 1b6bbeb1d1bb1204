#include "rounding/soft_layer.h"

#include "kernels/dispatch.h"
#include "kernels/products.h"

namespace vqround {
namespace {

class SoftLinear final : public Linear {
 public:
  explicit SoftLinear(const SoftLayer& layer)
      : Linear(layer.cells.values.size(0), layer.cells.values.size(1)), layer_(layer) {}

  Tensor rows(int64_t first, int64_t count) const override {
    Tensor tile = at::empty({count, inputs()}, layer_.cells.scale.options());
    decode_rows(layer_.cells, first, tile);
    return tile;
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    TORCH_CHECK(device.type() == layer_.cells.values.device().type(), "a layer being tuned stays on its device");
    return shared_from_this();
  }

 private:
  Tensor parameter() const override { return layer_.cells.offsets; }

  Tensor parameter_gradient(const Tensor& x, const Tensor& output_gradient, ScalarType precision) const override {
    // A lone dot product costs about as much as four weights of an fp32 matrix product, and far more of a bf16 one.
    const double break_even = precision == at::kFloat ? 0.25 : 0.1;
    if (use_cpu_kernels(x) && layer_.soft_share < break_even)
      return sparse_offset_gradient(layer_.cells, x, output_gradient);

    Tensor sum = at::zeros(layer_.cells.offsets.sizes(), x.options());
    const Tensor operand = x.to(precision);
    for (int64_t first = 0, step = tile_rows(x); first < outputs(); first += step) {
      const Tensor tile = at::empty({std::min(step, outputs() - first), inputs()}, x.options());
      multiply(tile, output_gradient.narrow(1, first, tile.size(0)).t(), operand, precision);
      add_offset_gradient(layer_.cells, first, tile, sum);
    }
    return sum;
  }

  const SoftLayer& layer_;
};

}  // namespace

Cells pack_cells(const Grid& grid, const Tensor& base, const Tensor& remainder) {
  const bool wide = grid.bits > 4;
  const int fraction_bits = (wide ? 15 : 8) - grid.bits;
  const double unit = 1 << fraction_bits;
  const Tensor rounded = (remainder * unit).round_();
  const Tensor fraction = at::where(remainder < 0.5, rounded.clamp_max(unit / 2 - 1), rounded);
  const Tensor values = fraction.add_(base, unit).clamp_(0, grid.top() * unit);
  return {values.to(wide ? at::kShort : at::kByte).contiguous(),
          fraction_bits,
          grid.scale.contiguous(),
          grid.zero.contiguous(),
          {},
          {}};
}

std::shared_ptr<const Linear> soft_linear(const SoftLayer& layer) { return std::make_shared<SoftLinear>(layer); }

void harden_to_share(SoftLayer& layer, double share) {
  const NoGradients no_gradients;
  const auto weights = static_cast<double>(layer.cells.values.numel());
  const Tensor counts = count_by_decidedness(layer.cells).cpu();
  // Weights that tie stay soft together, so the share may end a little above its target.
  int64_t level = 0;
  int64_t soft = 0;
  while (level < decidedness_levels && soft < share * weights) soft += counts.const_data_ptr<int64_t>()[level++];
  layer.members = harden_from_level(layer.cells, level);
  layer.soft_share = soft / weights;
}

QuantizedLayers harden(const Rounding& rounding) {
  const NoGradients no_gradients;
  QuantizedLayers layers;
  for (const auto& [id, layer] : rounding) layers[id] = Quantized{layer.grid, hard_codes(layer.cells)}.to(at::kCPU);
  return layers;
}

}  // namespace vqround
