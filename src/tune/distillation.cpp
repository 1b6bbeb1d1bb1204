#include "tune/distillation.h"

#include "base/interrupt.h"
#include "kernels/activations.h"

namespace vqround {

Tensor distill(const Decoder& student, const Lessons& lessons, double temperature, ScalarType precision) {
  const Tensor hidden = student.hidden(lessons.tokens, precision).flatten(0, 1);
  const Tensor wanted = lessons.hidden.flatten(0, 1).to(hidden.device());
  Tensor loss = at::zeros({}, wanted.options());
  std::vector<Tensor> gradients;
  for (int64_t first = 0; first < hidden.size(0); first += logit_rows) {
    // One product for both models, so that the head is read once.
    const Tensor both =
        at::cat({hidden.detach().slice(0, first, first + logit_rows), wanted.slice(0, first, first + logit_rows)});
    const std::vector<Tensor> logits = student.head->forward(both, precision).chunk(2);
    loss += divergence(logits[0], logits[1], temperature).sum();
    if (hidden.requires_grad()) gradients.push_back(student.head->input_gradient(logits[0], precision));
  }
  if (hidden.requires_grad()) hidden.backward(at::cat(gradients));
  return loss;
}

double mean_divergence(const Decoder& student, const Lessons& lessons, ScalarType precision) {
  const NoGradients no_gradients;
  const int64_t batch = batch_windows(lessons.tokens.size(1));
  double sum = 0;
  for (int64_t first = 0; first < lessons.size(); first += batch) {
    check_interrupt();
    sum += distill(student, lessons.slice(first, first + batch), 1, precision).item<double>();
  }
  return sum / static_cast<double>(lessons.tokens.numel());
}

}  // namespace vqround
