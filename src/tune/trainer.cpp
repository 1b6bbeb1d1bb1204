#include "tune/trainer.h"

#include "kernels/products.h"
#include "tune/distillation.h"

namespace vqround {
namespace {

Decoder soft_student(Decoder model, Rounding& rounding, bool straight_through) {
  for (auto& [id, layer] : rounding) {
    layer.cells.straight_through = straight_through;
    model[id].weight = soft_linear(layer);
  }
  return model.to(rounding.begin()->second.cells.values.device());
}

std::vector<Tensor> parameters_of(const Rounding& rounding) {
  std::vector<Tensor> all;
  for (const auto& [id, layer] : rounding) {
    for (const Tensor& parameter : layer.parameterization->parameters()) all.push_back(parameter);
  }
  return all;
}

}  // namespace

ScalarType product_type(Precision precision, Device device) {
  const bool halved = precision == Precision::automatic ? has_fast_bfloat16(device) : precision == Precision::bf16;
  return halved ? at::kBFloat16 : at::kFloat;
}

Tensor regularizer_gradient(const SoftLayer& layer, double beta) {
  const auto& [count, remainder_sum] = layer.members;
  const Tensor lean = layer.cells.offsets.detach().addcdiv(remainder_sum, count.clamp_min(1)).mul_(2).sub_(1);
  const Tensor size = lean.abs();
  // Below the floor the power would be denormal, which is slow and no different from zero.
  const Tensor power = size.clamp_min(1e-30).log_().mul_(beta - 1).clamp_(-60, 0).exp_();
  return power.mul_(lean.sign_()).mul_(count).mul_(size.le_(1)).mul_(-2 * beta);
}

Trainer::Trainer(const Decoder& model, Rounding& rounding, const TuneOptions& options)
    : rounding_(rounding),
      options_(options),
      student_(soft_student(model, rounding, options.straight_through)),
      precision_(product_type(options.precision, student_.device())),
      adam_(parameters_of(rounding)) {}

double Trainer::find_gradients(const Lessons& lesson, int64_t step) {
  const StepSettings settings = schedule(options_, student_.config->hidden, step);
  for (auto& [id, layer] : rounding_) {
    if (settings.soft_share) harden_to_share(layer, *settings.soft_share);
    layer.cells.offsets.requires_grad_();
  }
  const Tensor loss = distill(student_, lesson, options_.temperature, precision_);
  for (const auto& [id, layer] : rounding_) {
    const Tensor gradient = layer.cells.offsets.grad();
    if (settings.regularizer > 0) {
      const Tensor push = regularizer_gradient(layer, settings.beta);
      if (options_.adaptive) push.div_(push.norm().clamp_min_(1e-12)).mul_(gradient.norm());
      gradient.add_(push, settings.regularizer);
    }
    layer.parameterization->offsets().backward(gradient);
  }
  return loss.item<double>();
}

void Trainer::update(int64_t step) {
  adam_.step(schedule(options_, student_.config->hidden, step).rate);
  const NoGradients no_gradients;
  for (auto& [id, layer] : rounding_) layer.cells.offsets = layer.parameterization->offsets().detach();
}

}  // namespace vqround
