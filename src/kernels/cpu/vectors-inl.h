// Highway includes this file once for each vector target, so the guard toggles.
#if defined(VQROUND_VECTORS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef VQROUND_VECTORS_INL
#undef VQROUND_VECTORS_INL
#else
#define VQROUND_VECTORS_INL
#endif

#include <hwy/highway.h>

#include <cstdint>

#include "kernels/levels.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

constexpr int64_t most_lanes = 16;
using Wide = hn::CappedTag<float, most_lanes>;
using Single = hn::CappedTag<float, 1>;

/// Calls `body(tag, i)` over [begin, end): whole vectors first, then one lane at a time.
template <class Body>
HWY_INLINE void for_each_vector(int64_t begin, int64_t end, const Body& body) {
  const int64_t lanes = hn::Lanes(Wide());
  int64_t i = begin;
  for (; i + lanes <= end; i += lanes) body(Wide(), i);
  for (; i < end; ++i) body(Single(), i);
}

/// The sum of the vectors `term(tag, i)` over [0, size).
template <class Term>
HWY_INLINE float sum_vectors(int64_t size, const Term& term) {
  const Wide wide;
  const int64_t lanes = hn::Lanes(wide);
  auto even = hn::Zero(wide);
  auto odd = hn::Zero(wide);
  int64_t i = 0;
  for (; i + 2 * lanes <= size; i += 2 * lanes) {
    even = hn::Add(even, term(wide, i));
    odd = hn::Add(odd, term(wide, i + lanes));
  }
  for (; i + lanes <= size; i += lanes) even = hn::Add(even, term(wide, i));
  float sum = hn::GetLane(hn::SumOfLanes(wide, hn::Add(even, odd)));
  for (; i < size; ++i) sum += hn::GetLane(term(Single(), i));
  return sum;
}

HWY_INLINE float dot(const float* a, const float* b, int64_t size) {
  return sum_vectors(
      size, [=](auto tag, int64_t i) HWY_ATTR { return hn::Mul(hn::LoadU(tag, a + i), hn::LoadU(tag, b + i)); });
}

/// eˣ for x ≤ 0, to about two units in the last place. It stops at e⁻⁶⁰, so that neither the result
/// nor its products become denormal, which would slow the matrix products that read them.
template <class Tag, class Vector>
HWY_INLINE Vector exp_nonpositive(Tag tag, Vector x) {
  const hn::RebindToSigned<Tag> integers;
  x = hn::IfThenElse(hn::Lt(x, hn::Set(tag, -60.0F)), hn::Set(tag, -60.0F), x);
  const auto octave = hn::NearestInt(hn::Mul(x, hn::Set(tag, 1.44269504F)));
  const auto whole = hn::ConvertTo(tag, octave);
  // ln 2 in two parts, so that the first product is exact.
  x = hn::MulAdd(whole, hn::Set(tag, 2.12194440e-4F), hn::MulAdd(whole, hn::Set(tag, -0.693359375F), x));
  auto series = hn::Set(tag, 1.0F / 720);
  series = hn::MulAdd(series, x, hn::Set(tag, 1.0F / 120));
  series = hn::MulAdd(series, x, hn::Set(tag, 1.0F / 24));
  series = hn::MulAdd(series, x, hn::Set(tag, 1.0F / 6));
  series = hn::MulAdd(series, x, hn::Set(tag, 0.5F));
  series = hn::MulAdd(series, x, hn::Set(tag, 1.0F));
  series = hn::MulAdd(series, x, hn::Set(tag, 1.0F));
  return hn::Mul(series, hn::BitCast(tag, hn::ShiftLeft<23>(hn::Add(octave, hn::Set(integers, 127)))));
}

/// The nearest code, from 0 to `top`, for a weight that is `steps` times its scale.
template <class Tag, class Vector>
HWY_INLINE Vector nearest_code(Tag tag, Vector steps, Vector zero, float top) {
  return hn::Min(hn::Max(hn::Add(hn::Round(steps), zero), hn::Zero(tag)), hn::Set(tag, top));
}

/// `of_code(code)` for the code whose uneven level is nearest to `steps`.
template <class Tag, class Vector, class OfCode>
HWY_INLINE Vector at_nearest_uneven(Tag tag, const Levels& levels, Vector steps, const OfCode& of_code) {
  Vector found = hn::Set(tag, of_code(0));
  for (int below = 0; below < levels.top; ++below) {
    found =
        hn::IfThenElse(hn::Gt(steps, hn::Set(tag, levels.midpoint(below))), hn::Set(tag, of_code(below + 1)), found);
  }
  return found;
}

/// The nearest level for a weight that, with its minimum added, is `steps` times its scale.
template <class Tag, class Vector>
HWY_INLINE Vector nearest_level(Tag tag, const Levels& levels, Vector steps, Vector zero) {
  if (levels.is_even) return nearest_code(tag, steps, zero, static_cast<float>(levels.top));
  return at_nearest_uneven(tag, levels, steps, [&](int code) { return levels.table[code]; });
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
