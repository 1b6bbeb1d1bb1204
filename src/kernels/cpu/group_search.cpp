#include "kernels/cpu/group_search.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/group_search.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vectors-inl.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

/// One candidate grid on its way through a group, with a row in each lane.
struct Attempt {
  HWY_ALIGN float scale[most_lanes];
  HWY_ALIGN float inverse[most_lanes];
  HWY_ALIGN float minimum[most_lanes];
  HWY_ALIGN float sum[most_lanes];
  HWY_ALIGN float errors[GroupTrialView::most_columns][most_lanes];
};

/// Each column waits for the one before it, so four candidates go through the group side by side.
constexpr int64_t attempts_at_once = 4;

/// A group's columns for some rows, packed so that they stay in the first-level cache.
struct PackedGroup {
  HWY_ALIGN float values[GroupTrialView::most_columns][most_lanes];
  HWY_ALIGN float anchors[GroupTrialView::most_columns][most_lanes];
  const float* importance;
};

template <class Tag>
HWY_INLINE void round_group(Tag tag, const GroupTrialView& trial, const PackedGroup& group, Attempt* attempts) {
  const auto zero = hn::Set(tag, trial.zero);
  for (int64_t j = 0; j < trial.columns; ++j) {
    auto a = hn::Load(tag, group.values[j]), b = a, c = a, d = a;
    const int64_t earlier = trial.coupling != nullptr ? j : 0;
    for (int64_t i = 0; i < earlier; ++i) {
      const auto coupling = hn::Set(tag, trial.coupling[j * trial.columns + i]);
      a = hn::NegMulAdd(coupling, hn::Load(tag, attempts[0].errors[i]), a);
      b = hn::NegMulAdd(coupling, hn::Load(tag, attempts[1].errors[i]), b);
      c = hn::NegMulAdd(coupling, hn::Load(tag, attempts[2].errors[i]), c);
      d = hn::NegMulAdd(coupling, hn::Load(tag, attempts[3].errors[i]), d);
    }
    const auto round = [&](auto value, Attempt& attempt) HWY_ATTR {
      const auto minimum = hn::Load(tag, attempt.minimum);
      const auto steps = hn::Mul(hn::Add(value, minimum), hn::Load(tag, attempt.inverse));
      const auto level = hn::Sub(nearest_level(tag, trial.levels, steps, zero), zero);
      const auto rounded = hn::MulSub(hn::Load(tag, attempt.scale), level, minimum);
      const auto miss = hn::Sub(value, rounded);
      const auto cost = hn::Mul(miss, hn::Set(tag, group.importance[j]));
      hn::Store(hn::MulAdd(cost, miss, hn::Load(tag, attempt.sum)), tag, attempt.sum);
      hn::Store(hn::Sub(hn::Load(tag, group.anchors[j]), rounded), tag, attempt.errors[j]);
    };
    round(a, attempts[0]);
    round(b, attempts[1]);
    round(c, attempts[2]);
    round(d, attempts[3]);
  }
}

template <class Tag>
HWY_INLINE void try_group(Tag tag, const GroupTrialView& trial, int64_t index, int64_t row) {
  PackedGroup group;
  group.importance = trial.importance + index * trial.columns;
  const float* anchors = trial.anchors != nullptr ? trial.anchors : trial.values;
  for (int64_t j = 0; j < trial.columns; ++j) {
    const int64_t at = (index * trial.columns + j) * trial.rows + row;
    hn::Store(hn::LoadU(tag, trial.values + at), tag, group.values[j]);
    hn::Store(hn::LoadU(tag, anchors + at), tag, group.anchors[j]);
  }
  Attempt attempts[attempts_at_once];
  for (int64_t first = 0; first < trial.candidates; first += attempts_at_once) {
    // Past the end, the last candidate is repeated.
    const auto place = [&](int64_t i) {
      return (index * trial.candidates + std::min(first + i, trial.candidates - 1)) * trial.rows + row;
    };
    for (int64_t i = 0; i < attempts_at_once; ++i) {
      const auto scale = hn::LoadU(tag, trial.scale + place(i));
      hn::Store(scale, tag, attempts[i].scale);
      hn::Store(hn::Div(hn::Set(tag, 1.0F), scale), tag, attempts[i].inverse);
      hn::Store(trial.minimum != nullptr ? hn::LoadU(tag, trial.minimum + place(i)) : hn::Zero(tag), tag,
                attempts[i].minimum);
      hn::Store(hn::Zero(tag), tag, attempts[i].sum);
    }
    round_group(tag, trial, group, attempts);
    for (int64_t i = 0; i < attempts_at_once; ++i)
      hn::StoreU(hn::Load(tag, attempts[i].sum), tag, trial.errors + place(i));
  }
}

void try_groups(const GroupTrialView& shared, int64_t begin, int64_t end) {
  // A copy, which the compiler can tell that no store changes.
  const GroupTrialView trial = shared;
  for (int64_t index = 0; index < trial.groups; ++index) {
    for_each_vector(begin, end, [&](auto tag, int64_t row) HWY_ATTR { try_group(tag, trial, index, row); });
  }
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace vqround::cpu {

HWY_EXPORT(try_groups);
void try_groups(const GroupTrialView& trial, int64_t begin, int64_t end) {
  HWY_DYNAMIC_DISPATCH(try_groups)(trial, begin, end);
}

}  // namespace vqround::cpu
#endif
