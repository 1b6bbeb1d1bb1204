#include "transform/orthogonal.h"

#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_qr.h>

#include <bit>
#include <numbers>

namespace vqround {
namespace {

/// A matrix of float64 whose entries `entry` gives.
template <class Entry>
Tensor tabulated(int64_t rows, int64_t columns, const Entry& entry) {
  Tensor matrix = at::empty({rows, columns}, at::kDouble);
  for (int64_t i = 0; i < rows * columns; ++i) matrix.data_ptr<double>()[i] = entry(i / columns, i % columns);
  return matrix;
}

Tensor sylvester(int64_t order) {
  return tabulated(order, order, [](uint64_t i, uint64_t j) { return std::popcount(i & j) % 2 == 0 ? 1 : -1; });
}

bool is_prime(int64_t number) {
  for (int64_t divisor = 2; divisor * divisor <= number; ++divisor) {
    if (number % divisor == 0) return false;
  }
  return number > 1;
}

/// The quadratic character of differences modulo `prime`, bordered with ones: a conference matrix.
Tensor conference(int64_t prime) {
  std::vector<int> character(prime, -1);
  for (int64_t root = 0; root < prime; ++root) character[root * root % prime] = root == 0 ? 0 : 1;
  return tabulated(prime + 1, prime + 1, [&](int64_t i, int64_t j) {
    if (i == 0) return j == 0 ? 0 : 1;
    return j == 0 ? character[prime - 1] : character[(j - i + prime) % prime];
  });
}

/// A Hadamard matrix of `order`, a multiple of four; undefined if neither of Paley's constructions gives one.
Tensor paley(int64_t order) {
  if (is_prime(order - 1)) return conference(order - 1) + at::eye(order, at::kDouble);
  const int64_t prime = order / 2 - 1;
  if (!is_prime(prime) || prime % 4 != 1) return {};
  const Tensor on_zeros = tabulated(2, 2, [](int64_t i, int64_t j) { return i + j == 0 ? 1 : -1; });
  return conference(prime).kron(sylvester(2)) + at::eye(prime + 1, at::kDouble).kron(on_zeros);
}

/// An orthogonal factor that takes up the odd part of `size`.
Tensor odd_factor(int64_t size, Random& random) {
  const int64_t odd = size >> std::countr_zero(static_cast<uint64_t>(size));
  if (odd == 1) return at::ones({1, 1}, at::kDouble);
  for (int64_t order = 4 * odd; size % order == 0 && order <= 512; order *= 2) {
    if (const Tensor hadamard = paley(order); hadamard.defined()) return hadamard / std::sqrt(order);
  }
  const Tensor gaussian = tabulated(odd, odd, [&](int64_t, int64_t) {
    const double radius = std::sqrt(-2 * std::log(1 - random.uniform()));
    return radius * std::cos(2 * std::numbers::pi * random.uniform());
  });
  return std::get<0>(at::linalg_qr(gaussian));
}

}  // namespace

Orthogonal::Orthogonal(int64_t size, bool fixes_ones, Random random, Device device)
    : signs_(tabulated(1, size, [&](int64_t, int64_t) { return random.below(2) * 2 - 1; })[0].to(device)) {
  factors_.push_back(odd_factor(size, random).to(device));
  for (int64_t rest = size / factors_[0].size(0); rest > 1; rest /= factors_.back().size(0)) {
    const int64_t order = std::min<int64_t>(rest, 128);
    factors_.push_back((sylvester(order) / std::sqrt(order)).to(device));
  }
  if (!fixes_ones) return;
  const Tensor gap = apply(signs_.abs()) - 1;
  mirror_ = gap / gap.norm().clamp_min(1e-6);
}

Tensor Orthogonal::apply(const Tensor& x) const {
  Tensor y = x.to(at::kDouble).reshape({-1, size()}) * signs_;
  // Each factor acts on the main processing axis and moves it to the end, so after all of them the axes are in order
  // again.
  for (const Tensor& factor : factors_)
    y = y.view({y.size(0), factor.size(0), -1}).transpose(1, 2).matmul(factor).flatten(1);
  if (mirror_.defined()) y.addr_(y.mv(mirror_), mirror_, 1, -2);
  return y.view(x.sizes());
}

}  // namespace vqround
