#pragma once

#include "distributed/process_group.h"
#include "model/decoder.h"
#include "quant/grid.h"

namespace vqround {

/// For each of all_matrices(), on the host: about twice the KL, summed over the tokens of `windows`, that
/// rounding it to nearest would cause.
///
/// With g the gradient of the loss on tokens that the model itself draws, the mean of g gᵀ is the curvature of the KL.
/// Rounding errors are taken to be independent, so a token adds |x|² Σ g² × (the mean squared error of g's row).
/// `model` is on the process's device. `kept_blocks` is backpropagate()'s.
Tensor measure_sensitivity(const Decoder& model, const TokenBatch& windows, const GridOptions& grid,
                           int64_t kept_blocks, uint64_t seed, const ProcessGroup& processes);

}  // namespace vqround
