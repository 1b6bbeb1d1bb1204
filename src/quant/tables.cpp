#include "quant/tables.h"

#include "kernels/transfer.h"
#include "quant/by_rows.h"
#include "quant/solver.h"

namespace vqround {

const Linear& table_of(const Decoder& model, const MatrixSpec& table) {
  return table.id == embedding_id ? *model.embedding : *model.head.weight;
}

Decoder with_tables(Decoder model, const Tables& tables) {
  if (tables.contains(embedding_id)) model.embedding = quantized_linear(tables.at(embedding_id));
  if (tables.contains(embedding_id) && model.config->tied) model.head.weight = model.embedding;
  if (tables.contains(head_id)) model.head.weight = quantized_linear(tables.at(head_id));
  return model;
}

TableSolver::TableSolver(const Tensor& hessian, const InitOptions& options, Device device) : options_(options) {
  if (!options.compensate) return;
  options_.remainder = Remainder::fraction;
  // A few of a head's inputs can be thousands of times the others, so the damping follows the median, not the mean.
  const Tensor diagonal = hessian.diagonal().cpu();
  const auto mean = diagonal.mean().item<double>();
  if (mean > 0) options_.damping *= diagonal.median().item<double>() / mean;
  hessian_ = factorize(upload(hessian, device).clone(), options_, Ordering::groups);
}

Quantized TableSolver::round(const Tensor& rows, const GridOptions& grid) const {
  if (!hessian_) return harden(round_nearest(rows, fit_grid(rows, rows.new_ones({rows.size(1)}), grid, {})));
  return harden(solve_columns(rows, *hessian_, fit_grid(rows, column_importance(*hessian_), grid, {}), options_));
}

Quantized TableSolver::round(const Linear& table, const GridOptions& grid, const ProcessGroup& processes) const {
  return harden(round_by_rows(table, grid, at::kByte, processes, [&](const Tensor& rows, int64_t) -> Rounded {
    const Quantized part = round(upload(rows, processes.device()), grid);
    return {part.grid, part.codes};
  }));
}

}  // namespace vqround
