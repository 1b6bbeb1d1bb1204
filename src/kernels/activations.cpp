#include "kernels/activations.h"

#include "kernels/autograd.h"
#include "kernels/cpu/activations.h"
#include "kernels/dispatch.h"
#include "kernels/reference/twins.h"

namespace vqround {
namespace {

const float* floats(const Tensor& tensor) { return tensor.const_data_ptr<float>(); }

/// A new tensor shaped like `model`, whose rows of `width` values `body(row, out)` fills in parallel.
template <class Body>
Tensor map_rows(const Tensor& model, int64_t width, const Body& body) {
  Tensor result = at::empty(model.sizes());
  float* out = result.data_ptr<float>();
  parallel_parts(model.numel() / width, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) body(row, out + row * width);
  });
  return result;
}

Tensor rotated(const Tensor& x, const Tensor& cos, const Tensor& sin, float direction) {
  const int64_t half = x.size(3) / 2;
  const int64_t width = x.size(2) * x.size(3);
  return map_rows(x, width, [&](int64_t row, float* out) {
    const int64_t angles = row % x.size(1) * half;
    cpu::rotate(floats(x) + row * width, floats(cos) + angles, floats(sin) + angles, direction, x.size(2), half, out);
  });
}

}  // namespace

Tensor rms_norm(const Tensor& x, const Tensor& gain, double epsilon) {
  if (!use_cpu_kernels(x)) return reference::rms_norm(x, gain, epsilon);
  const Tensor input = x.detach().contiguous();
  const int64_t width = x.size(-1);
  const auto forward = [&] {
    return map_rows(input, width, [&](int64_t row, float* out) {
      cpu::normalize(floats(input) + row * width, floats(gain), epsilon, width, out);
    });
  };
  return differentiable({x}, forward, [=](const Tensor& gradient) -> std::vector<Tensor> {
    return {map_rows(input, width, [&](int64_t row, float* out) {
      cpu::normalize_backward(floats(input) + row * width, floats(gain), floats(gradient) + row * width, epsilon, width,
                              out);
    })};
  });
}

Tensor rotary(const Tensor& x, const Tensor& cos, const Tensor& sin) {
  if (!use_cpu_kernels(x)) return reference::rotary(x, cos, sin);
  return differentiable(
      {x}, [&] { return rotated(x.contiguous(), cos, sin, 1); },
      [=](const Tensor& gradient) -> std::vector<Tensor> { return {rotated(gradient, cos, sin, -1)}; });
}

Tensor silu_gate(const Tensor& gate, const Tensor& up) {
  if (!use_cpu_kernels(gate)) return reference::silu_gate(gate, up);
  const Tensor gates = gate.detach().contiguous();
  const Tensor ups = up.detach().contiguous();
  const int64_t width = gate.size(-1);
  const auto forward = [&] {
    return map_rows(gates, width, [&](int64_t row, float* out) {
      cpu::gate(floats(gates) + row * width, floats(ups) + row * width, width, out);
    });
  };
  return differentiable({gate, up}, forward, [=](const Tensor& gradient) -> std::vector<Tensor> {
    const Tensor up_gradient = at::empty(ups.sizes());
    const Tensor gate_gradient = map_rows(gates, width, [&](int64_t row, float* out) {
      const int64_t at = row * width;
      cpu::gate_backward(floats(gates) + at, floats(ups) + at, floats(gradient) + at, width, out,
                         up_gradient.data_ptr<float>() + at);
    });
    return {gate_gradient, up_gradient};
  });
}

Tensor divergence(const Tensor& student, const Tensor& teacher, double temperature) {
  if (!use_cpu_kernels(student)) return reference::divergence(student, teacher, temperature);
  const int64_t width = student.size(1);
  return map_rows(student.select(1, 0), 1, [&](int64_t row, float* out) {
    *out = cpu::diverge(student.data_ptr<float>() + row * width, teacher.data_ptr<float>() + row * width, temperature,
                        width);
  });
}

}  // namespace vqround
