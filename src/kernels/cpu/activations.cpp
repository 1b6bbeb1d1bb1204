#include "kernels/cpu/activations.h"

#include <algorithm>
#include <cmath>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/activations.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vectors-inl.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

HWY_INLINE float inverse_rms(const float* x, float epsilon, int64_t size) {
  return 1 / std::sqrt(dot(x, x, size) / static_cast<float>(size) + epsilon);
}

template <class Tag, class Vector>
HWY_INLINE Vector sigmoid(Tag tag, Vector x) {
  const auto one = hn::Set(tag, 1.0F);
  const auto small = exp_nonpositive(tag, hn::Neg(hn::Abs(x)));
  return hn::Div(hn::IfThenElse(hn::Lt(x, hn::Zero(tag)), small, one), hn::Add(one, small));
}

HWY_INLINE float largest(const float* x, int64_t size) {
  const Wide tag;
  const int64_t lanes = hn::Lanes(tag);
  auto most = hn::Set(tag, x[0]);
  int64_t i = 0;
  for (; i + lanes <= size; i += lanes) most = hn::Max(most, hn::LoadU(tag, x + i));
  float result = hn::GetLane(hn::MaxOfLanes(tag, most));
  for (; i < size; ++i) result = std::max(result, x[i]);
  return result;
}

void normalize(const float* x, const float* gain, float epsilon, int64_t size, float* out) {
  const float inverse = inverse_rms(x, epsilon, size);
  for_each_vector(0, size, [=](auto tag, int64_t i) HWY_ATTR {
    hn::StoreU(hn::Mul(hn::Mul(hn::LoadU(tag, x + i), hn::Set(tag, inverse)), hn::LoadU(tag, gain + i)), tag, out + i);
  });
}

void normalize_backward(const float* x, const float* gain, const float* gradient, float epsilon, int64_t size,
                        float* out) {
  const auto gained = [=](auto tag, int64_t i)
                          HWY_ATTR { return hn::Mul(hn::LoadU(tag, gradient + i), hn::LoadU(tag, gain + i)); };
  const float inverse = inverse_rms(x, epsilon, size);
  const float along =
      sum_vectors(size, [=](auto tag, int64_t i) HWY_ATTR { return hn::Mul(gained(tag, i), hn::LoadU(tag, x + i)); });
  const float share = along * inverse * inverse / static_cast<float>(size);
  for_each_vector(0, size, [=](auto tag, int64_t i) HWY_ATTR {
    const auto across = hn::NegMulAdd(hn::LoadU(tag, x + i), hn::Set(tag, share), gained(tag, i));
    hn::StoreU(hn::Mul(across, hn::Set(tag, inverse)), tag, out + i);
  });
}

void rotate(const float* x, const float* cos, const float* sin, float direction, int64_t heads, int64_t half,
            float* out) {
  for (int64_t head = 0; head < heads; ++head, x += 2 * half, out += 2 * half) {
    for_each_vector(0, half, [=](auto tag, int64_t i) HWY_ATTR {
      const auto first = hn::LoadU(tag, x + i);
      const auto second = hn::LoadU(tag, x + half + i);
      const auto c = hn::LoadU(tag, cos + i);
      const auto s = hn::Mul(hn::LoadU(tag, sin + i), hn::Set(tag, direction));
      hn::StoreU(hn::NegMulAdd(second, s, hn::Mul(first, c)), tag, out + i);
      hn::StoreU(hn::MulAdd(first, s, hn::Mul(second, c)), tag, out + half + i);
    });
  }
}

void gate(const float* gates, const float* ups, int64_t size, float* out) {
  for_each_vector(0, size, [=](auto tag, int64_t i) HWY_ATTR {
    const auto x = hn::LoadU(tag, gates + i);
    hn::StoreU(hn::Mul(hn::Mul(x, sigmoid(tag, x)), hn::LoadU(tag, ups + i)), tag, out + i);
  });
}

void gate_backward(const float* gates, const float* ups, const float* gradient, int64_t size, float* gate_gradient,
                   float* up_gradient) {
  for_each_vector(0, size, [=](auto tag, int64_t i) HWY_ATTR {
    const auto x = hn::LoadU(tag, gates + i);
    const auto above = hn::LoadU(tag, gradient + i);
    const auto open = sigmoid(tag, x);
    const auto silu = hn::Mul(x, open);
    const auto slope = hn::MulAdd(silu, hn::Sub(hn::Set(tag, 1.0F), open), open);
    hn::StoreU(hn::Mul(hn::Mul(above, slope), hn::LoadU(tag, ups + i)), tag, gate_gradient + i);
    hn::StoreU(hn::Mul(above, silu), tag, up_gradient + i);
  });
}

float diverge(float* student, float* teacher, float temperature, int64_t size) {
  const float student_top = largest(student, size);
  const float teacher_top = largest(teacher, size);
  const auto shifted = [cool = 1 / temperature](auto tag, const float* logit, float top) HWY_ATTR {
    return hn::Mul(hn::Sub(hn::LoadU(tag, logit), hn::Set(tag, top)), hn::Set(tag, cool));
  };
  // Sums run in stretches: across a whole vocabulary, fp32 would drop the many small probabilities.
  constexpr int64_t log_factor = 1024;
  double gap = 0, student_total = 0, teacher_total = 0;
  for (int64_t start = 0; start < size; start += log_factor) {
    const int64_t length = std::min(log_factor, size - start);
    float* s = student + start;
    float* t = teacher + start;
    gap += sum_vectors(length, [=](auto tag, int64_t i) HWY_ATTR {
      const auto student_log = shifted(tag, s + i, student_top);
      const auto teacher_log = shifted(tag, t + i, teacher_top);
      const auto teacher_mass = exp_nonpositive(tag, teacher_log);
      hn::StoreU(exp_nonpositive(tag, student_log), tag, s + i);
      hn::StoreU(teacher_mass, tag, t + i);
      return hn::Mul(teacher_mass, hn::Sub(teacher_log, student_log));
    });
    student_total += sum_vectors(length, [=](auto tag, int64_t i) HWY_ATTR { return hn::LoadU(tag, s + i); });
    teacher_total += sum_vectors(length, [=](auto tag, int64_t i) HWY_ATTR { return hn::LoadU(tag, t + i); });
  }
  const auto student_share = static_cast<float>(temperature / student_total);
  const auto teacher_share = static_cast<float>(temperature / teacher_total);
  for_each_vector(0, size, [=](auto tag, int64_t i) HWY_ATTR {
    const auto own = hn::Mul(hn::LoadU(tag, student + i), hn::Set(tag, student_share));
    hn::StoreU(hn::NegMulAdd(hn::LoadU(tag, teacher + i), hn::Set(tag, teacher_share), own), tag, student + i);
  });
  return static_cast<float>(temperature * temperature *
                            (gap / teacher_total + std::log(student_total / teacher_total)));
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace vqround::cpu {

HWY_EXPORT(normalize);
void normalize(const float* x, const float* gain, float epsilon, int64_t size, float* out) {
  HWY_DYNAMIC_DISPATCH(normalize)(x, gain, epsilon, size, out);
}

HWY_EXPORT(normalize_backward);
void normalize_backward(const float* x, const float* gain, const float* gradient, float epsilon, int64_t size,
                        float* out) {
  HWY_DYNAMIC_DISPATCH(normalize_backward)(x, gain, gradient, epsilon, size, out);
}

HWY_EXPORT(rotate);
void rotate(const float* x, const float* cos, const float* sin, float direction, int64_t heads, int64_t half,
            float* out) {
  HWY_DYNAMIC_DISPATCH(rotate)(x, cos, sin, direction, heads, half, out);
}

HWY_EXPORT(gate);
void gate(const float* gates, const float* ups, int64_t size, float* out) {
  HWY_DYNAMIC_DISPATCH(gate)(gates, ups, size, out);
}

HWY_EXPORT(gate_backward);
void gate_backward(const float* gates, const float* ups, const float* gradient, int64_t size, float* gate_gradient,
                   float* up_gradient) {
  HWY_DYNAMIC_DISPATCH(gate_backward)(gates, ups, gradient, size, gate_gradient, up_gradient);
}

HWY_EXPORT(diverge);
float diverge(float* student, float* teacher, float temperature, int64_t size) {
  return HWY_DYNAMIC_DISPATCH(diverge)(student, teacher, temperature, size);
}

}  // namespace vqround::cpu
#endif
