#include "quant/gauge.h"

#include "base/progress.h"
#include "base/random.h"
#include "files/pages.h"
#include "kernels/autograd.h"
#include "kernels/transfer.h"
#include "model/backward.h"
#include "model/sampling.h"

namespace vqround {
namespace {

class GaugedLinear final : public Linear {
 public:
  GaugedLinear(std::shared_ptr<const Linear> inner, Gauge gauge, Device device)
      : Linear(inner->outputs(), inner->inputs()),
        inner_(std::move(inner)),
        gauge_(std::move(gauge)),
        device_(device) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override { return inner_->rows(first, count, type); }

  Tensor lookup(const Tensor& ids) const override {
    const auto backward = [gauge = gauge_](const Tensor& gradient) {
      gauge({}, gradient.flatten(0, -2));
      return std::vector{Tensor()};
    };
    return differentiable(parameters(), [&] { return inner_->lookup(ids); }, backward);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<GaugedLinear>(inner_->to(device), gauge_, device_);
  }

 private:
  std::vector<Tensor> parameters() const override { return {at::zeros({}, device_).requires_grad_()}; }

  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    gauge_(product.x, product.y_gradient);
    return {Tensor()};
  }

  std::shared_ptr<const Linear> inner_;
  Gauge gauge_;
  Device device_;
};

/// The gradient by the head's input [1, T, E] of the loss on one token drawn from each prediction.
Tensor drawn_loss_gradient(const Decoder& model, const Tensor& hidden, ScalarType precision, Random& random) {
  std::vector<Tensor> parts;
  for (const Tensor& some : hidden[0].split(logit_rows)) {
    const Tensor logits = model.head.logits(some, precision);
    const auto gradient = [&] {
      const Tensor drawn = upload(draw_tokens(logits, 1, random), logits.device()).unsqueeze(1);
      return logits.softmax(1).scatter_add_(1, drawn, logits.new_full(drawn.sizes(), -1));
    };
    parts.push_back(model.head.hidden_gradient(logits, gradient, precision));
  }
  return at::cat(parts).unsqueeze(0);
}

}  // namespace

std::shared_ptr<const Linear> gauged_linear(std::shared_ptr<const Linear> inner, Gauge gauge, Device device) {
  return std::make_shared<GaugedLinear>(std::move(inner), std::move(gauge), device);
}

void GaugedPasses::run(const Decoder& model, const Gauge& at_head) const {
  const Pass pass = model.pass(0, windows.length(), processes.device(), precision);
  Progress progress("sensitivity", windows.size());
  for (int64_t window = 0; window < windows.size(); ++window, progress.advance()) {
    if (!processes.owns(window)) continue;
    Random random(seed + window, "sensitivity");
    backpropagate(model, windows.slice(window, window + 1), pass, kept_blocks, [&](const Tensor& hidden) {
      Tensor gradient = drawn_loss_gradient(model, hidden, precision, random);
      if (at_head) at_head(hidden[0], gradient[0]);
      return gradient;
    });
    release_pages();
  }
}

}  // namespace vqround
