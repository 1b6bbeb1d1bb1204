#include "quant/sensitivity.h"

#include "base/progress.h"
#include "base/random.h"
#include "files/pages.h"
#include "kernels/transfer.h"
#include "model/backward.h"
#include "model/sampling.h"
#include "quant/rounded.h"

namespace vqround {
namespace {

/// Where a layer's measurements go, on the device.
struct Gauge {
  Tensor row_errors;   ///< [N]: each row's mean squared error under nearest rounding.
  Tensor sensitivity;  ///< One value, added to.
};

/// A float layer that poses as one being tuned, so that the backward pass shows it each product.
class GaugedLinear final : public Linear {
 public:
  GaugedLinear(std::shared_ptr<const Linear> inner, Gauge gauge)
      : Linear(inner->outputs(), inner->inputs()), inner_(std::move(inner)), gauge_(std::move(gauge)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override { return inner_->rows(first, count, type); }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<GaugedLinear>(inner_->to(device), gauge_);
  }

 private:
  std::vector<Tensor> parameters() const override { return {gauge_.sensitivity.detach().clone().requires_grad_()}; }

  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    gauge_.sensitivity.add_(product.y_gradient.square().mv(gauge_.row_errors).dot(product.x.square().sum(1)));
    return {Tensor()};
  }

  std::shared_ptr<const Linear> inner_;
  Gauge gauge_;
};

Tensor row_errors(const Linear& linear, const GridOptions& options, Device device) {
  std::vector<Tensor> parts;
  for (int64_t first = 0, step = chunk_rows(linear.inputs(), device); first < linear.outputs(); first += step) {
    const Tensor rows =
        upload(linear.rows(first, std::min(step, linear.outputs() - first), at::kFloat).contiguous(), device);
    const Grid grid = fit_grid(rows, rows.new_ones({rows.size(1)}), options, {});
    parts.push_back(dequantize(nearest_codes(rows, grid), grid).sub_(rows).square_().mean(1));
  }
  release_pages();
  return at::cat(parts);
}

/// The gradient by the head's input [1, T, E] of the loss on one token drawn from each prediction.
Tensor drawn_loss_gradient(const Decoder& model, const Tensor& hidden, Random& random) {
  std::vector<Tensor> parts;
  for (const Tensor& some : hidden[0].split(logit_rows)) {
    const Tensor logits = model.logits(some);
    const auto gradient = [&] {
      const Tensor drawn = upload(draw_tokens(logits, 1, random), logits.device()).unsqueeze(1);
      return logits.softmax(1).scatter_add_(1, drawn, logits.new_full(drawn.sizes(), -1));
    };
    parts.push_back(model.head.hidden_gradient(logits, gradient, at::kFloat));
  }
  return at::cat(parts).unsqueeze(0);
}

}  // namespace

Tensor measure_sensitivity(const Decoder& model, const TokenBatch& windows, const GridOptions& grid,
                           int64_t kept_blocks, uint64_t seed, const ProcessGroup& processes) {
  const std::vector<MatrixSpec> matrices = all_matrices(*model.config);
  const Tensor sensitivity = at::zeros({std::ssize(matrices)}, processes.device());
  Decoder gauged = model;
  for (int64_t place = 0; const MatrixSpec& matrix : matrices) {
    std::shared_ptr<const Linear>& weight = gauged[matrix.id].weight;
    weight = std::make_shared<GaugedLinear>(
        weight, Gauge{row_errors(*weight, grid.of(matrix.id), processes.device()), sensitivity[place++]});
  }

  const Pass pass = model.pass(0, windows.length(), processes.device());
  Progress progress("sensitivity", windows.size());
  for (int64_t window = 0; window < windows.size(); ++window, progress.advance()) {
    if (!processes.owns(window)) continue;
    Random random(seed + window, "sensitivity");
    backpropagate(gauged, windows.slice(window, window + 1), pass, kept_blocks,
                  [&](const Tensor& hidden) { return drawn_loss_gradient(model, hidden, random); });
    release_pages();
  }
  processes.sum({sensitivity});
  return sensitivity.cpu();
}

}  // namespace vqround
