#include <ATen/ops/silu.h>

#include "kernels/reference/twins.h"

namespace vqround::reference {

Tensor rms_norm(const Tensor& x, const Tensor& gain, double epsilon) {
  return x * (x.square().mean(-1, true) + epsilon).rsqrt() * gain;
}

Tensor rotary(const Tensor& x, const Tensor& cos, const Tensor& sin) {
  const std::vector<Tensor> halves = x.chunk(2, 3);
  const Tensor c = cos.unsqueeze(1);
  const Tensor s = sin.unsqueeze(1);
  return at::cat({halves[0] * c - halves[1] * s, halves[1] * c + halves[0] * s}, 3);
}

Tensor silu_gate(const Tensor& gate, const Tensor& up) { return at::silu(gate) * up; }

Tensor divergence(const Tensor& student, const Tensor& teacher, double temperature) {
  const Tensor student_log = (student / temperature).log_softmax(1);
  const Tensor teacher_log = (teacher / temperature).log_softmax(1);
  const Tensor teacher_mass = teacher_log.exp();
  student.copy_((student_log.exp() - teacher_mass) * temperature);
  return (teacher_mass * (teacher_log - student_log)).sum(1) * (temperature * temperature);
}

}  // namespace vqround::reference
