#pragma once

#include "solver/blocks.h"
#include "solver/embeddings.h"
#include "solver/options.h"

// Estimates the KL that each matrix would add on each grid that it could take, from a sample of its rows.

namespace vqround {

/// The estimates, as single numbers that a file can hold.
struct Costs {
  Tensors tensors;

  /// `own` is one of candidate_grids().
  double of(const MatrixSpec& matrix, const GridOptions& own) const;
};

/// What candidate_grids() is asked for each matrix.
struct Candidates {
  GridOptions grid;
  std::vector<GridType> types;
};

/// `model` is on the host. `states` follows the float model if `options` compensate, and is used up.
Costs block_costs(const Decoder& model, const Curvature& curvature, HiddenStates& states, const Candidates& candidates,
                  const InitOptions& options);

/// For the embedding and the head. Their Hessians are known whole, so the solver itself is tried. The candidates are
/// llama.cpp's types.
Costs embedding_costs(const Decoder& model, const Curvature& curvature, const Candidates& candidates,
                      const InitOptions& options, Device device);

}  // namespace vqround
