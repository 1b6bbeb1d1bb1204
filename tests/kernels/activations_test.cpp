#include "kernels/activations.h"

#include "kernels/reference/twins.h"
#include "kernels/vector_targets.h"

namespace vqround {
namespace {

using Operation = std::function<Tensor(const Tensor&, const Tensor&)>;

/// Compares the results, and the gradients of whichever inputs get one.
void expect_like_twin(const Operation& kernel, const Operation& twin, at::IntArrayRef shape) {
  const auto run = [&](const Operation& operation) {
    const Tensor a = (normal(shape, 1) * 5).requires_grad_();
    const Tensor b = normal(shape, 2).requires_grad_();
    const Tensor result = operation(a, b);
    result.backward(normal(shape, 3));
    return std::vector{result, a.grad(), b.grad().defined() ? b.grad() : b};
  };
  const std::vector<Tensor> actual = run(kernel);
  const std::vector<Tensor> expected = run(twin);
  for (size_t i = 0; i < actual.size(); ++i) EXPECT_TRUE(is_close(actual[i], expected[i], 1e-5)) << shape << i;
}

TEST_P(OnEveryTarget, NormRotaryAndGateEqualTheirTwinsBothWays) {
  for (const int64_t size : {2, 22, 86}) {
    const std::vector<int64_t> shape = {2, 5, 3, size};
    const Tensor gain = normal({size}, 4);
    const Tensor cos = normal({5, size / 2}, 5).cos();
    const Tensor sin = normal({5, size / 2}, 5).sin();
    expect_like_twin([&](auto& x, auto&) { return vqround::rms_norm(x, gain, 0.1); },
                     [&](auto& x, auto&) { return reference::rms_norm(x, gain, 0.1); }, shape);
    expect_like_twin([&](auto& x, auto&) { return rotary(x, cos, sin); },
                     [&](auto& x, auto&) { return reference::rotary(x, cos, sin); }, shape);
    expect_like_twin(silu_gate, reference::silu_gate, shape);
  }
}

TEST_P(OnEveryTarget, DivergenceAndItsGradientEqualAutogradInDoubles) {
  for (const int64_t size : {2, 37, 5003}) {
    for (const double temperature : {1.0, 2.0}) {
      const Tensor teacher = normal({5, size}, 1) * 20;
      const Tensor student = teacher + normal({5, size}, 2) * 3 + 100;
      const Tensor logits = student.to(at::kDouble).requires_grad_();
      const Tensor wanted = (teacher.to(at::kDouble) / temperature).log_softmax(1);
      const Tensor expected =
          (wanted.exp() * (wanted - (logits / temperature).log_softmax(1))).sum(1) * temperature * temperature;
      expected.sum().backward();
      for (const auto& operation : {divergence, reference::divergence}) {
        const Tensor gradient = student.clone();
        // The terms are differences of logits near 100, which fp32 holds to 1e-5.
        EXPECT_TRUE(is_close(operation(gradient, teacher.clone(), temperature) + 1, expected + 1, 5e-5)) << size;
        EXPECT_TRUE(is_close(gradient + 1, logits.grad() + 1, 1e-5)) << size;
      }
    }
  }
}

TEST_P(OnEveryTarget, DivergenceKeepsNaN) {
  const Tensor student = normal({1, 40}, 1);
  student[0][17].fill_(NAN);
  EXPECT_TRUE(std::isnan(divergence(student, normal({1, 40}, 2), 1).item<float>()));
}

}  // namespace
}  // namespace vqround
