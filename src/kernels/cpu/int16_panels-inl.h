// Rounds the operands of int16_product.h into panels. Highway includes this file once for each vector target.
#if defined(VQROUND_INT16_PANELS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef VQROUND_INT16_PANELS_INL
#undef VQROUND_INT16_PANELS_INL
#else
#define VQROUND_INT16_PANELS_INL
#endif

#include <algorithm>
#include <array>
#include <cmath>

#include "kernels/cpu/fixed_point.h"
#include "kernels/cpu/int16_product.h"
#include "kernels/cpu/vectors-inl.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

/// A panel is [pairs, panel_lines] words. Word i of a line holds the values i and i + pairs of its run.
constexpr int64_t panel_lines = 2 * hn::MaxLanes(Wide());
/// Two panels of such runs fit the first-level cache together.
constexpr int64_t longest_run = 384;

HWY_INLINE int64_t padded(int64_t lines) { return (lines + panel_lines - 1) / panel_lines * panel_lines; }
HWY_INLINE int64_t run_count(int64_t length) { return (length + longest_run - 1) / longest_run; }

/// The values [first, first + length) of every line.
struct Run {
  int64_t index, first, length;

  int64_t pairs() const { return (length + 1) / 2; }

  /// This run's part of an operand of `lines` lines. All runs before the last have an even length.
  RoundedLines place_in(RoundedLines all, int64_t lines) const {
    return {all.words + padded(lines) * (first / 2), all.units + padded(lines) * index};
  }

  RoundedLines from_line(RoundedLines part, int64_t line) const {
    return {part.words + (line - line % panel_lines) * pairs() + line % panel_lines, part.units + line};
  }
};

/// Runs have about one length, in whole vectors.
HWY_INLINE Run run_at(int64_t length, int64_t index) {
  const int64_t runs = run_count(length);
  const int64_t usual = ((length + runs - 1) / runs + 31) / 32 * 32;
  return {index, index * usual, std::min(usual, length - index * usual)};
}

/// Sums of squares start here, so that a run of zeros has a unit and no sum is denormal.
constexpr float least_square = 1e-28F;

/// The value of the integer 1 in a run. It is NaN if a value is not finite, and so is then every product with the run.
HWY_INLINE float unit_of(float sum_of_squares) { return std::sqrt(sum_of_squares) / 32760 + 0 * sum_of_squares; }

/// The words of `low` and `high` times `factor`.
template <class Tag, class Vector>
HWY_INLINE Vector words_of(Tag tag, Vector low, Vector high, Vector factor) {
  const hn::RebindToUnsigned<Tag> bits;
  // Adding 1.5 × 2²³ leaves the nearest integer in a float's low bits.
  const auto rounded = [&](Vector x)
                           HWY_ATTR { return hn::BitCast(bits, hn::MulAdd(x, factor, hn::Set(tag, 12582912.0F))); };
  return hn::BitCast(tag, hn::Or(hn::And(rounded(low), hn::Set(bits, 0xffffU)), hn::ShiftLeft<16>(rounded(high))));
}

HWY_INLINE float sum_of_squares(const float* values, int64_t size) {
  const Wide wide;
  constexpr int64_t lanes = panel_lines / 2;
  auto a = hn::Set(wide, least_square), b = a, c = a, d = a;
  const auto add = [&](auto sum, int64_t i) HWY_ATTR {
    const auto x = hn::LoadU(wide, values + i);
    return hn::MulAdd(x, x, sum);
  };
  int64_t i = 0;
  for (; i + 4 * lanes <= size; i += 4 * lanes) {
    a = add(a, i), b = add(b, i + lanes), c = add(c, i + 2 * lanes), d = add(d, i + 3 * lanes);
  }
  float sum = hn::GetLane(hn::SumOfLanes(wide, hn::Add(hn::Add(a, b), hn::Add(c, d))));
  for (; i < size; ++i) sum += values[i] * values[i];
  return sum;
}

/// One panel from `count` lines that are each contiguous.
HWY_INLINE void round_contiguous(const float* values, int64_t stride, int64_t count, const Run& run, RoundedLines to) {
  const int64_t pairs = run.pairs();
  HWY_ALIGN_MAX std::array<float, panel_lines * longest_run / 2> rows;
  for (int64_t line = 0; line < count; ++line)
    to.units[line] = unit_of(sum_of_squares(values + line * stride, run.length));
  for (int64_t line = 0; line < count; ++line) {
    const float* from = values + line * stride;
    float* words = &rows[line * pairs];
    const float factor = 1 / to.units[line];
    for_each_vector(0, run.length / 2, [=](auto tag, int64_t i) HWY_ATTR {
      const auto both = words_of(tag, hn::LoadU(tag, from + i), hn::LoadU(tag, from + pairs + i), hn::Set(tag, factor));
      hn::StoreU(both, tag, words + i);
    });
    if (run.length % 2 == 0) continue;
    const Single one;
    hn::StoreU(words_of(one, hn::Set(one, from[pairs - 1]), hn::Zero(one), hn::Set(one, factor)), one,
               words + pairs - 1);
  }
  std::fill(rows.begin() + count * pairs, rows.begin() + panel_lines * pairs, 0.0F);
  cpu::transpose(rows.data(), panel_lines, pairs, 0, pairs, to.words);
}

/// As many lines that lie side by side are rounded together, so that memory is read in long pieces.
constexpr int64_t adjacent_lines = 128;

/// The panels of `count` such lines. `stride` leads from one value of a line to its next.
HWY_INLINE void round_adjacent(const float* values, int64_t stride, int64_t count, const Run& run, RoundedLines to) {
  std::array<float, adjacent_lines> factors;
  factors.fill(least_square);
  float* sums = factors.data();
  for (const float* from = values; from < values + run.length * stride; from += stride) {
    for_each_vector(0, count, [=](auto tag, int64_t i) HWY_ATTR {
      const auto x = hn::LoadU(tag, from + i);
      hn::StoreU(hn::MulAdd(x, x, hn::LoadU(tag, sums + i)), tag, sums + i);
    });
  }
  for (int64_t line = 0; line < count; ++line) factors[line] = 1 / (to.units[line] = unit_of(sums[line]));

  const int64_t pairs = run.pairs();
  if (count % panel_lines != 0)
    std::fill_n(to.words + (padded(count) - panel_lines) * pairs, panel_lines * pairs, 0.0F);
  for (int64_t pair = 0; pair < pairs; ++pair) {
    const float* low = values + pair * stride;
    const bool has_high = pair + pairs < run.length;
    for_each_vector(0, count, [=](auto tag, int64_t i) HWY_ATTR {
      const auto high = has_high ? hn::LoadU(tag, low + pairs * stride + i) : hn::Zero(tag);
      const int64_t within = i & (panel_lines - 1);
      hn::StoreU(words_of(tag, hn::LoadU(tag, low + i), high, hn::LoadU(tag, sums + i)), tag,
                 to.words + (i - within) * pairs + pair * panel_lines + within);
    });
  }
}

/// Rounds one run of the lines [begin, end) into whole panels, which start at `to`.
HWY_NOINLINE inline void round_run(const Lines& lines, const Run& run, int64_t begin, int64_t end, RoundedLines to) {
  const bool is_contiguous = lines.value_stride == 1;
  for (int64_t step = is_contiguous ? panel_lines : adjacent_lines, first = begin; first < end; first += step) {
    const float* values = lines.values + first * lines.line_stride + run.first * lines.value_stride;
    const int64_t count = std::min(step, end - first);
    if (is_contiguous) {
      round_contiguous(values, lines.line_stride, count, run, run.from_line(to, first - begin));
    } else {
      round_adjacent(values, lines.value_stride, count, run, run.from_line(to, first - begin));
    }
  }
  std::fill(to.units + end - begin, to.units + padded(end - begin), 0.0F);
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
