#include "quant/initializer.h"

#include "support/tensors.h"

namespace vqround {
namespace {

double stream_error(const Decoder& model, const GridOptions& grid, const InitOptions& options) {
  Initializer initializer(model, whole_numbers({40, 60}, 96, 1).to(at::kLong), grid, options, {}, at::kCPU);
  QuantizedLayers layers;
  while (!initializer.done()) {
    for (const auto& [id, rounded] : initializer.next_block()) layers[id] = harden(rounded);
  }
  const Tensor unseen = whole_numbers({20, 60}, 96, 2).to(at::kLong);
  return (with_layers(model, layers).hidden(unseen) - model.hidden(unseen)).square().mean().item<double>();
}

TEST(Initializer, CompensationAndThenDriftCorrectionBringUnseenTextCloser) {
  for (const char* family : {"llama", "qwen2", "opt"}) {
    const Decoder model = load_decoder(tiny_checkpoint(family));
    for (const GridOptions& grid : {GridOptions{3, 0, false, true}, {3, 16, true, true}}) {
      const double nearest = stream_error(model, grid, {});
      InitOptions options = {.compensate = true, .inputs = Inputs::quantized_model, .order = true, .balance = true};
      const double compensated = stream_error(model, grid, options);
      options.drift = 1;
      EXPECT_LT(compensated, nearest) << family;
      EXPECT_LT(stream_error(model, grid, options), 0.9 * compensated) << family;
    }
  }
}

}  // namespace
}  // namespace vqround
