#pragma once

#include "grid/rounded_block.h"
#include "solver/options.h"
#include "store/spill_allocator.h"

namespace vqround {

/// What a draft head reads: at each position, the model's last hidden state and the embedding of the next token.
struct DraftInputs {
  std::shared_ptr<const Linear> embedding;
  Tensor tokens;  ///< [B, T]; undefined if the solver needs no Hessians.
  Tensor hidden;  ///< [B, T, D], or with all streams if the draft head has several.
};

/// Rounds the matrix that joins those two, and then the block after it. `draft` and `inputs` are on the host: see
/// ModelConfig::draft_head.
std::pair<Quantized, RoundedBlock> round_draft_head(const Decoder& draft, const DraftInputs& inputs,
                                                    const GridOptions& grid, const InitOptions& options,
                                                    SpillAllocator allocator, const ProcessGroup& processes,
                                                    ScalarType precision);

}  // namespace vqround
