#pragma once

#include "grid/rounded.h"
#include "solver/hessian.h"
#include "statistics/curvature.h"

namespace vqround {

/// Those of all_embeddings() that are quantized.
using Embeddings = std::map<MatrixId, Quantized>;

/// The weights of the embedding or the head.
const Linear& embedding_of(const Decoder& model, const MatrixSpec& embedding);

/// `model` with `embeddings` in place of its own.
Decoder with_embeddings(Decoder model, const Embeddings& embeddings);

/// Rounds rows of the embedding or the head, which are not tuned afterwards.
class EmbeddingSolver {
 public:
  /// `hessian` [E, E] is read only if `options` compensate. Otherwise each weight takes its nearest level.
  /// `for_lattices` says whether any of the grids to come is a lattice.
  EmbeddingSolver(const Tensor& hessian, const InitOptions& options, Device device, bool for_lattices = false);

  /// `rows` [N, E] are on the device.
  Quantized round(const Tensor& rows, const GridOptions& grid, const ScaleTypes& types = {}) const;
  /// The whole embedding, of which each process rounds a share.
  Quantized round(const Linear& embedding, const GridOptions& grid, const ProcessGroup& processes,
                  const ScaleTypes& types = {}) const;

 private:
  InitOptions options_;
  std::optional<Hessian> hessian_;
};

}  // namespace vqround
