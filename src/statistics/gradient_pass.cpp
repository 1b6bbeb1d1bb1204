#include "statistics/gradient_pass.h"

#include "base/errors.h"
#include "base/progress.h"
#include "device/precision.h"
#include "device/tf32.h"
#include "files/pages.h"
#include "kernels/autograd.h"
#include "model/nn/backward.h"
#include "model/nn/sampling.h"
#include "model/nn/stacks.h"

namespace vqround {
namespace {

/// Receives a product's input and the gradient of its output. A lookup has no input.
using GradientHook = std::function<void(const Tensor& x, const Tensor& y_gradient, const TokenCounts& counts)>;

/// Poses as a layer that is being tuned, so that the backward pass shows each of its products to a hook.
class HookedLinear final : public Linear {
 public:
  HookedLinear(std::shared_ptr<const Linear> inner, GradientHook hook, Tensor parameter)
      : Linear(inner->outputs(), inner->inputs()),
        inner_(std::move(inner)),
        hook_(std::move(hook)),
        parameter_(std::move(parameter)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override { return inner_->rows(first, count, type); }
  Tensor operand_rows(int64_t first, int64_t count, ScalarType precision) const override {
    return inner_->operand_rows(first, count, precision);
  }
  Tensor lookup(const Tensor& ids) const override {
    const auto backward = [hook = hook_](const Tensor& gradient) {
      hook({}, gradient.flatten(0, -2), {});
      return std::vector{Tensor()};
    };
    return differentiable(parameters(), [&] { return inner_->lookup(ids); }, backward);
  }
  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<HookedLinear>(inner_->to(device), hook_, parameter_);
  }
  std::shared_ptr<const Linear> stacked(const std::vector<const Linear*>& parts, Device device) const override {
    std::vector<const Linear*> inner;
    inner.reserve(parts.size());
    for (const Linear* part : parts) inner.push_back(dynamic_cast<const HookedLinear&>(*part).inner_.get());
    const auto stack = inner_->stacked(inner, device);
    return stack ? std::make_shared<HookedLinear>(stack, hook_, parameter_) : nullptr;
  }

 private:
  std::vector<Tensor> parameters() const override { return {parameter_}; }
  std::vector<Tensor> parameter_gradients(const Product& product) const override {
    hook_(product.x.to(at::kFloat), product.y_gradient.to(at::kFloat), product.counts);
    return {Tensor()};
  }

  std::shared_ptr<const Linear> inner_;
  GradientHook hook_;
  Tensor parameter_;
};

/// The gradient by the head's input [1, T, E] of the loss on one token drawn from each prediction.
Tensor drawn_loss_gradient(const Decoder& model, const Tensor& hidden, ScalarType precision, Random& random) {
  std::vector<Tensor> parts;
  for (const Tensor& some : hidden[0].split(logit_rows)) {
    const Tensor logits = model.head.logits(some, precision);
    const auto gradient = [&] {
      const Tensor drawn = draw_tokens(logits, 1, random).unsqueeze(1);
      return logits.softmax(1).scatter_add_(1, drawn, logits.new_full(drawn.sizes(), -1));
    };
    parts.push_back(model.head.hidden_gradient(logits, gradient, precision));
  }
  return at::cat(parts).unsqueeze(0);
}

/// `model` with a hook on all that any of `collectors` reads.
Decoder with_hooks(Decoder model, const std::vector<Collector*>& collectors) {
  const Tensor parameter = at::zeros({}, model.device()).requires_grad_();
  for (Block& block : model.blocks) {
    for (const MatrixRun& run : matrix_runs(block, 0, std::ssize(block.matrices))) {
      const MatrixSpec& matrix = block.spec().matrices[run.first];
      if (std::ranges::none_of(collectors, [&](const Collector* one) { return one->reads(matrix); })) continue;
      const auto hook = [&](const Tensor& x, const Tensor& y_gradient, const TokenCounts& counts) {
        for (Collector* collector : collectors) {
          if (collector->reads(matrix)) collector->add_product(matrix, x, y_gradient, counts);
        }
      };
      set_weights(block, run.first, std::make_shared<HookedLinear>(run.weight, hook, parameter));
    }
  }
  const auto hook = [&](const Tensor&, const Tensor& gradient, const TokenCounts&) {
    for (Collector* collector : collectors) collector->add_lookup(gradient);
  };
  model.embedding = std::make_shared<HookedLinear>(model.embedding, hook, parameter);
  return model;
}

}  // namespace

void Collector::check_finite(const Tensor& sum) {
  if (std::isfinite(sum.sum().item<double>())) return;
  refuse("the model's gradients overflow fp32 on the calibration text: check that the float model works, with eval");
}

void GradientPass::run(const Decoder& model, const std::vector<Collector*>& collectors) const {
  const Tf32Products on_tensor_cores;
  Pass pass = model.pass(0, windows.length(), processes.device(), precision);
  pass.halves_attention = has_fast_bfloat16(processes.device());
  std::vector<Collector*> active = collectors;
  Progress progress("gradients", windows.size());
  for (int64_t window = 0; window < windows.size(); ++window, progress.advance()) {
    std::erase_if(active, [&](const Collector* collector) { return collector->windows() <= window; });
    if (!processes.owns(window)) continue;
    Random random(seed + window, "sensitivity");
    backpropagate(with_hooks(model, active), windows.slice(window, window + 1), pass, kept_blocks,
                  [&](const Tensor& hidden) {
                    Tensor gradient = drawn_loss_gradient(model, hidden, precision, random);
                    for (Collector* collector : active) collector->add_head(hidden[0], gradient[0]);
                    return gradient;
                  });
    release_pages();
  }
}

}  // namespace vqround
