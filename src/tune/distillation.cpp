#include "tune/distillation.h"

#include "files/pages.h"
#include "kernels/activations.h"
#include "kernels/transfer.h"
#include "model/backward.h"

namespace vqround {

Distillation::Distillation(Decoder student, TeacherOutputs lessons, double temperature, ScalarType precision,
                           int64_t kept_blocks)
    : student_(std::move(student)),
      teacher_(std::move(lessons)),
      temperature_(temperature),
      kept_blocks_(kept_blocks),
      pass_(student_.pass(0, teacher_.tokens.size(1), student_.device(), precision)) {}

Tensor Distillation::learn(int64_t window) const {
  Tensor loss;
  backpropagate(student_, teacher_.tokens.narrow(0, window, 1), pass_, kept_blocks_, [&](const Tensor& hidden) {
    Tensor gradient;
    loss = compare(hidden, window, temperature_, &gradient);
    return gradient;
  });
  return loss;
}

Tensor Distillation::score(int64_t window) const {
  const NoGradients no_gradients;
  return compare(student_.hidden(teacher_.tokens.narrow(0, window, 1), pass_), window, 1, nullptr);
}

Tensor Distillation::compare(const Tensor& hidden, int64_t window, double temperature, Tensor* gradient) const {
  const Tensor wanted = upload(teacher_.hidden[window], hidden.device());
  Tensor loss = wanted.new_zeros({});
  std::vector<Tensor> parts;
  for (int64_t first = 0; first < wanted.size(0); first += logit_rows) {
    // One product for both models, so that the head is read once.
    const Tensor both =
        at::cat({hidden[0].slice(0, first, first + logit_rows), wanted.slice(0, first, first + logit_rows)});
    const std::vector<Tensor> logits = student_.head->forward(both, pass_.precision).chunk(2);
    loss += divergence(logits[0], logits[1], temperature).sum();
    if (gradient != nullptr) parts.push_back(student_.head->input_gradient(logits[0], pass_.precision));
  }
  if (gradient != nullptr) *gradient = at::cat(parts).unsqueeze(0);
  release_pages();
  return loss;
}

}  // namespace vqround
