#include "kernels/autograd.h"

#include <torch/csrc/autograd/custom_function.h>

#include <algorithm>

namespace vqround {
namespace {

struct Closures : torch::CustomClassHolder {
  const std::function<Tensor()>* forward = nullptr;
  Backward backward;
};

struct ClosureStep : torch::autograd::Function<ClosureStep> {
  static Tensor forward(torch::autograd::AutogradContext* context, at::TensorList /*inputs*/,
                        const c10::intrusive_ptr<Closures>& closures) {
    context->saved_data["closures"] = c10::IValue::make_capsule(closures);
    return (*closures->forward)();
  }

  static std::vector<Tensor> backward(torch::autograd::AutogradContext* context, const std::vector<Tensor>& outputs) {
    const auto closures = c10::static_intrusive_pointer_cast<Closures>(context->saved_data["closures"].toCapsule());
    std::vector<Tensor> gradients = std::exchange(closures->backward, nullptr)(outputs[0].contiguous());
    gradients.emplace_back();  // For `closures`, which autograd counts as an input.
    return gradients;
  }
};

}  // namespace

Tensor differentiable(const std::vector<Tensor>& inputs, const std::function<Tensor()>& forward, Backward backward) {
  const auto needs_gradient = [](const Tensor& input) { return input.requires_grad(); };
  if (!c10::GradMode::is_enabled() || std::ranges::none_of(inputs, needs_gradient)) return forward();
  const auto closures = c10::make_intrusive<Closures>();
  closures->forward = &forward;
  closures->backward = std::move(backward);
  return ClosureStep::apply(at::TensorList(inputs), closures);
}

}  // namespace vqround
