#include "kernels/cpu/table_search.h"

#include <utility>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/table_search.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vectors-inl.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

/// pull · g for the rows g of the table from `row` on, with the cheapest sign flipped if one must be.
template <int Dim, bool Flips>
HWY_INLINE hn::Vec<Wide> pull_on(const TableQuery& query, int64_t row) {
  const Wide tag;
  auto sum = hn::Mul(hn::Set(tag, query.pull[0]), hn::LoadU(tag, query.table + row));
  auto least = sum;
#pragma GCC unroll 8
  for (int64_t j = 1; j < Dim; ++j) {
    const auto pull = hn::Set(tag, query.pull[j]), level = hn::LoadU(tag, query.table + j * query.rows + row);
    sum = hn::MulAdd(pull, level, sum);
    if constexpr (Flips) least = hn::Min(least, hn::Mul(pull, level));
  }
  return Flips ? hn::NegMulAdd(hn::Set(tag, 2), least, sum) : sum;
}

/// `least` has a vector for each trial. They are parameters because some targets allow no arrays of vectors.
template <int Dim, bool Flips, size_t... Trial, class... Vector>
HWY_INLINE TrialValues lower_costs(const TableQuery& query, const TrialValues& scales, std::index_sequence<Trial...>,
                                   Vector... least) {
  const Wide tag;
  for (int64_t row = 0; row < query.rows; row += hn::Lanes(tag)) {
    const auto pulled = pull_on<Dim, Flips>(query, row), norm = hn::LoadU(tag, query.norms + row);
    ((least = hn::Min(least, hn::MulSub(hn::Set(tag, scales.at[Trial]), norm, pulled))), ...);
  }
  return {{hn::GetLane(hn::MinOfLanes(tag, least))...}};
}

template <int Dim, bool Flips, size_t... Trial>
TrialValues least_costs_of(const TableQuery& query, const TrialValues& scales, std::index_sequence<Trial...> trials) {
  return lower_costs<Dim, Flips>(query, scales, trials, hn::Set(Wide(), (static_cast<void>(Trial), INFINITY))...);
}

template <int Dim, bool Flips>
NearestRow nearest_row_of(const TableQuery& query, float scale) {
  const Wide tag;
  const auto none = hn::Set(tag, INFINITY), step = hn::Set(tag, static_cast<float>(hn::Lanes(tag)));
  auto least = none, nearest = hn::Zero(tag), rows = hn::Iota(tag, 0);
  for (int64_t row = 0; row < query.rows; row += hn::Lanes(tag), rows = hn::Add(rows, step)) {
    const auto cost =
        hn::MulSub(hn::Set(tag, scale), hn::LoadU(tag, query.norms + row), pull_on<Dim, Flips>(query, row));
    nearest = hn::IfThenElse(hn::Lt(cost, least), rows, nearest);
    least = hn::Min(least, cost);
  }
  const auto best = hn::MinOfLanes(tag, least);
  // Where a cost is not a number, no lane is above the best, and the row is still one of the table's.
  const auto first = hn::MinOfLanes(tag, hn::IfThenElse(hn::Gt(least, best), none, nearest));
  return {hn::GetLane(best), static_cast<int>(hn::GetLane(first))};
}

TrialValues least_costs(const TableQuery& query, const TrialValues& scales) {
  constexpr std::make_index_sequence<scale_trials> trials;
  if (query.dim == 8)
    return query.flips ? least_costs_of<8, true>(query, scales, trials)
                       : least_costs_of<8, false>(query, scales, trials);
  return query.flips ? least_costs_of<4, true>(query, scales, trials) : least_costs_of<4, false>(query, scales, trials);
}

NearestRow nearest_row(const TableQuery& query, float scale) {
  if (query.dim == 8)
    return query.flips ? nearest_row_of<8, true>(query, scale) : nearest_row_of<8, false>(query, scale);
  return query.flips ? nearest_row_of<4, true>(query, scale) : nearest_row_of<4, false>(query, scale);
}

void pass_on(float* HWY_RESTRICT values, int64_t count, const float* coupling, int64_t stride, const float* errors) {
  const hn::CappedTag<float, vector_size> tag;
  for (int64_t column = 0; column < count; column += hn::Lanes(tag)) {
    auto value = hn::LoadU(tag, values + column);
#pragma GCC unroll 8
    for (int64_t j = 0; j < vector_size; ++j)
      value = hn::NegMulAdd(hn::Set(tag, errors[j]), hn::LoadU(tag, coupling + j * stride + column), value);
    hn::StoreU(value, tag, values + column);
  }
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace vqround::cpu {

HWY_EXPORT(least_costs);
TrialValues SimdLanes::least_costs(const TableQuery& query, const TrialValues& scales) {
  return HWY_DYNAMIC_DISPATCH(least_costs)(query, scales);
}

HWY_EXPORT(nearest_row);
NearestRow SimdLanes::nearest_row(const TableQuery& query, float scale) {
  return HWY_DYNAMIC_DISPATCH(nearest_row)(query, scale);
}

HWY_EXPORT(pass_on);
void SimdLanes::pass_on(float* values, int64_t count, const float* coupling, int64_t stride, const float* errors) {
  HWY_DYNAMIC_DISPATCH(pass_on)(values, count, coupling, stride, errors);
}

}  // namespace vqround::cpu
#endif
