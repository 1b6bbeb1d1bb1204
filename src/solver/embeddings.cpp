#include "solver/embeddings.h"

#include "device/transfer.h"
#include "grid/by_rows.h"
#include "solver/columns.h"

namespace vqround {

const Linear& embedding_of(const Decoder& model, const MatrixSpec& embedding) {
  return embedding.id == embedding_id ? *model.embedding : *model.head.weight;
}

Decoder with_embeddings(Decoder model, const Embeddings& embeddings) {
  if (embeddings.contains(embedding_id)) model.embedding = quantized_linear(embeddings.at(embedding_id));
  if (embeddings.contains(embedding_id) && model.config->tied) model.head.weight = model.embedding;
  if (embeddings.contains(head_id)) model.head.weight = quantized_linear(embeddings.at(head_id));
  if (embeddings.contains(per_layer_embedding_id))
    model.set_per_layer_embedding(*quantized_linear(embeddings.at(per_layer_embedding_id)));
  return model;
}

EmbeddingSolver::EmbeddingSolver(const Tensor& hessian, const InitOptions& options, Device device, bool for_lattices)
    : options_(options) {
  if (!options.compensate || !hessian.defined()) return;
  options_.remainder = Remainder::fraction;
  // A few of a head's inputs can be thousands of times the others, so the damping follows the median, not the mean.
  const Tensor diagonal = hessian.diagonal().cpu();
  const auto mean = diagonal.mean().item<double>();
  if (mean > 0) options_.damping *= diagonal.median().item<double>() / mean;
  hessian_ = factorize(upload(hessian, device).clone(), options_, for_lattices ? Ordering::vectors : Ordering::groups);
}

Quantized EmbeddingSolver::round(const Tensor& rows, const GridOptions& grid, const ScaleTypes& types) const {
  if (!hessian_) return harden(round_nearest(rows, fit_grid(rows, rows.new_ones({rows.size(1)}), grid, types)));
  return harden(solve_columns(rows, *hessian_, fit_grid(rows, column_importance(*hessian_), grid, types), options_));
}

Quantized EmbeddingSolver::round(const Linear& embedding, const GridOptions& grid, const ProcessGroup& processes,
                                 const ScaleTypes& types) const {
  return harden(round_by_rows(embedding, grid, at::kByte, processes, [&](const Tensor& rows, int64_t) -> Rounded {
    const Quantized part = round(upload(rows, processes.device()), grid, types);
    return {part.grid, part.codes};
  }));
}

}  // namespace vqround
