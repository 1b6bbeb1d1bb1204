#include "quant/by_rows.h"

#include "base/interrupt.h"

namespace vqround {
namespace {

std::vector<Tensor> tensors_of(const Rounded& rounded) {
  std::vector<Tensor> all = {rounded.position};
  for (const auto& [name, part] : grid_parts) {
    if ((rounded.grid.*part).defined()) all.push_back(rounded.grid.*part);
  }
  return all;
}

}  // namespace

Rounded round_by_rows(const Linear& linear, const GridOptions& grid, ScalarType position_type,
                      const ProcessGroup& processes, const std::function<Rounded(const Tensor&, int64_t)>& round) {
  const int64_t rows = linear.outputs();
  const Rounded whole = {empty_grid(rows, linear.inputs(), grid, processes.device()),
                         at::empty({rows, linear.inputs()}, at::device(processes.device()).dtype(position_type))};
  const std::vector<Tensor> matrices = tensors_of(whole);
  const auto first_of = [&](int rank) { return rows * rank / processes.size(); };
  const int64_t end = first_of(processes.rank() + 1);
  const int64_t step = chunk_rows(linear.inputs(), processes.device());
  for (int64_t first = first_of(processes.rank()); first < end; first += step) {
    check_interrupt();
    const int64_t count = std::min(step, end - first);
    const Rounded part = round(linear.rows(first, count, at::kFloat).contiguous(), first);
    const std::vector<Tensor> made = tensors_of(part);
    for (size_t i = 0; i < made.size(); ++i) matrices[i].narrow(0, first, count).copy_(made[i]);
  }
  for (int rank = 0; rank < processes.size(); ++rank) {
    for (const Tensor& matrix : matrices)
      processes.broadcast(matrix.slice(0, first_of(rank), first_of(rank + 1)), rank);
  }
  return whole;
}

}  // namespace vqround
