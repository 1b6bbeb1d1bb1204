#include "solver/hessian.h"

#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>

#include <algorithm>

#include "base/errors.h"
#include "device/transfer.h"

namespace vqround {
namespace {

Tensor diagonal_of(const Tensor& matrices) { return matrices.diagonal(0, -2, -1); }

/// The rows (`dim` −2) or columns (−1) of `matrices` [..., ·, ·] in each one's `order` [..., K].
Tensor in_order(const Tensor& matrices, int64_t dim, const Tensor& order) {
  if (order.numel() == order.size(-1)) return matrices.index_select(dim, order.flatten());
  return matrices.gather(dim, order.unsqueeze(dim == -1 ? -2 : -1).expand_as(matrices));
}

/// Reverses the rows and columns, and divides each column by minus its diagonal entry.
Tensor as_coupling(const Tensor& reversed) {
  const Tensor matrix = reversed.flip({-2, -1}).contiguous();
  return matrix.div_(-diagonal_of(matrix).unsqueeze(-2));
}

/// Within each `span` entries of `order`, puts the runs of `length` in falling order of their sums of `diagonal`.
Tensor sort_runs(const Tensor& order, const Tensor& diagonal, int64_t length, int64_t span) {
  const auto runs = [&](const Tensor& all) { return all.reshape({-1, span / length, length}); };
  const Tensor ranks = runs(diagonal.gather(-1, order)).sum(2, true).argsort(/*stable=*/true, 1, /*descending=*/true);
  return runs(order).gather(1, ranks.expand({-1, -1, length})).view(order.sizes());
}

Tensor solving_order(const Tensor& diagonal, bool sorts, Ordering ordering) {
  const int64_t size = diagonal.size(-1);
  Tensor order = at::arange(size, diagonal.options().dtype(at::kLong)).expand_as(diagonal);
  if (!sorts) return order;
  int64_t length = ordering == Ordering::vectors && size % vector_size == 0 ? vector_size : 1;
  for (const int64_t span : {16, 32}) {
    if (ordering == Ordering::columns || size % span != 0) break;
    order = sort_runs(order, diagonal, std::exchange(length, span), span);
  }
  return sort_runs(order, diagonal, length, size);
}

/// Fills in what lies below the diagonal. A CPU goes by strips, whose rows stay in its cache while they are transposed.
void mirror_upper(const Tensor& matrices) {
  const int64_t size = matrices.size(-1), step = matrices.is_cpu() ? 64 : size;
  for (int64_t first = 0; first < size; first += step) {
    const Tensor rows = matrices.slice(-2, first, first + step), corner = rows.slice(-1, first, first + step);
    diagonal_of(corner.triu_()).div_(2);
    corner.copy_(corner + corner.mT());
    matrices.slice(-1, first, first + step).slice(-2, first + step).copy_(rows.slice(-1, first + step).mT());
  }
}

Hessian mapped(Hessian hessian, const std::function<Tensor(const Tensor&)>& change) {
  for (Tensor* part :
       {&hessian.order, &hessian.pivots, &hessian.feedback, &hessian.diagonal, &hessian.descent, &hessian.damping}) {
    if (part->defined()) *part = change(*part);
  }
  return hessian;
}

}  // namespace

Hessian Hessian::as_batch() const {
  return order.dim() == 2 ? *this : mapped(*this, [](const Tensor& part) { return part.unsqueeze(0); });
}

Hessian Hessian::matrices(int64_t first, int64_t count) const {
  return mapped(as_batch(), [=](const Tensor& part) { return part.narrow(0, first, count); });
}

Ordering ordering_for(const GridOptions& grid) {
  const auto is_lattice = [](const auto& entry) {
    return entry.first.block != outside_blocks && traits_of(entry.second).is_lattice();
  };
  if (grid.traits().is_lattice() || std::ranges::any_of(grid.layer_types, is_lattice)) return Ordering::vectors;
  // A power of two seldom changes when its group is fitted again, so the better order of the columns gains more.
  if (grid.traits().has_power_scale) return Ordering::columns;
  return !grid.traits().is_configurable() && grid.search ? Ordering::groups : Ordering::columns;
}

Hessian factorize(Tensor upper, const InitOptions& options, Ordering ordering) {
  const int64_t size = upper.size(-1);
  const Tensor mean = diagonal_of(upper).mean(-1, true).to(at::kCPU, at::kDouble);
  if (!std::isfinite(mean.sum().item<double>())) {
    refuse(
        "the model's activations overflow fp32 on the calibration text: check that the float model works, with eval");
  }
  Hessian hessian;
  hessian.ordering = ordering;
  hessian.order = solving_order(diagonal_of(upper), options.order, ordering);

  // Cholesky's factor of H in reverse order is R in reverse order. Reassigning frees the previous [K, K] copy, which
  // keeps the peak at two.
  mirror_upper(upper);
  upper = in_order(upper, -2, hessian.order.flip(-1));
  const Tensor reversed = in_order(std::exchange(upper, {}), -1, hessian.order.flip(-1));

  Tensor units = at::where(mean > 0, mean, 1);  // Zero for a matrix that has factorized.
  hessian.damping = reversed.new_zeros(mean.sizes());
  for (double damping = options.damping;; damping = std::max(10 * damping, 1e-4)) {
    const Tensor added = upload((units * damping).to(at::kFloat), reversed.device());
    diagonal_of(reversed).add_(added);
    hessian.damping += added;
    hessian.feedback.reset();
    const auto [factor, failure] = at::linalg_cholesky_ex(reversed, /*upper=*/true);
    hessian.pivots = diagonal_of(factor).flip(-1);
    hessian.feedback = as_coupling(factor.mT());
    units.mul_(((failure != 0) | ~hessian.feedback.sum({-2, -1}).isfinite()).cpu().unsqueeze(-1));
    const auto failed = units.count_nonzero().item<int64_t>();
    if (failed == 0) break;
    if (damping > size) fail("a Hessian of size {} does not factorize at any damping", size);
    hessian.raised = std::max(hessian.raised, failed);
  }
  hessian.diagonal = diagonal_of(reversed).flip(-1);
  if (options.sweeps == 0 && options.remainder != Remainder::joint) return hessian;
  hessian.descent = as_coupling(reversed);
  diagonal_of(hessian.descent).zero_();
  return hessian;
}

Tensor column_importance(const Hessian& hessian) { return hessian.pivots.square().gather(-1, hessian.order.argsort()); }

Tensor best_moves(const Hessian& hessian, const Tensor& errors) {
  const Hessian batch = hessian.as_batch();
  const Tensor ordered = in_order(errors, -1, batch.order);
  return in_order(ordered.addmm(ordered, batch.descent.squeeze(0), 1, -1), -1, batch.order.argsort());
}

Tensor solve(const Hessian& hessian, const Tensor& rows) {
  const Tensor half = at::linalg_solve_triangular(hessian.feedback.mT(), in_order(rows, -1, hessian.order),
                                                  /*upper=*/false, /*left=*/false);
  const Tensor whole = at::linalg_solve_triangular(hessian.feedback, half.div_(hessian.pivots.square().unsqueeze(-2)),
                                                   /*upper=*/true, /*left=*/false);
  return in_order(whole, -1, hessian.order.argsort());
}

}  // namespace vqround
