#include "kernels/cpu/products.h"

#include <algorithm>
#include <span>
#include <vector>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/products.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vectors-inl.h"

HWY_BEFORE_NAMESPACE();
namespace vqround::cpu::HWY_NAMESPACE {

/// A multiple of one row of the dense matrix.
struct Term {
  float factor;
  const float* row;
};

/// Adds the terms to `out` over [begin, end).
HWY_INLINE void add_terms(float* out, std::span<const Term> terms, int64_t begin, int64_t end) {
  const Wide wide;
  const int64_t lanes = hn::Lanes(wide);
  for (; begin + 4 * lanes <= end; begin += 4 * lanes) {
    float* sums = out + begin;
    auto a = hn::LoadU(wide, sums), b = hn::LoadU(wide, sums + lanes);
    auto c = hn::LoadU(wide, sums + 2 * lanes), d = hn::LoadU(wide, sums + 3 * lanes);
    for (const Term& term : terms) {
      const auto factor = hn::Set(wide, term.factor);
      const float* values = term.row + begin;
      a = hn::MulAdd(factor, hn::LoadU(wide, values), a);
      b = hn::MulAdd(factor, hn::LoadU(wide, values + lanes), b);
      c = hn::MulAdd(factor, hn::LoadU(wide, values + 2 * lanes), c);
      d = hn::MulAdd(factor, hn::LoadU(wide, values + 3 * lanes), d);
    }
    hn::StoreU(a, wide, sums);
    hn::StoreU(b, wide, sums + lanes);
    hn::StoreU(c, wide, sums + 2 * lanes);
    hn::StoreU(d, wide, sums + 3 * lanes);
  }
  for (; begin < end; ++begin) {
    for (const Term& term : terms) out[begin] += term.factor * term.row[begin];
  }
}

void add_sparse_rows(const SparseProduct& product, int64_t begin, int64_t end) {
  std::vector<std::vector<Term>> terms(end - begin);
  for (int64_t row = begin; row < end; ++row) {
    for (int64_t i = 0; i < product.inner; ++i) {
      const float factor = product.sparse[row * product.inner + i];
      if (factor != 0) terms[row - begin].push_back({factor, product.dense + i * product.columns});
    }
  }
  // All rows take one strip of the dense matrix while it is in the cache.
  constexpr int64_t strip = 1024;
  for (int64_t first = 0; first < product.columns; first += strip) {
    for (int64_t row = begin; row < end; ++row) {
      if (terms[row - begin].empty()) continue;
      add_terms(product.out + row * product.columns, terms[row - begin], first,
                std::min(first + strip, product.columns));
    }
  }
}

}  // namespace vqround::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace vqround::cpu {

HWY_EXPORT(add_sparse_rows);
void add_sparse_rows(const SparseProduct& product, int64_t begin, int64_t end) {
  HWY_DYNAMIC_DISPATCH(add_sparse_rows)(product, begin, end);
}

}  // namespace vqround::cpu
#endif
