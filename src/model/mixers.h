#pragma once

#include "model/block.h"

namespace vqround {

/// What a mixer works on.
struct MixerInputs {
  const Block& block;
  MatrixId writer;                    ///< Names the mixer's state in the pass's cache.
  std::map<int64_t, Tensor> outputs;  ///< Of the branch's readers, by their indices.
  const Tensor& state;
  const Pass& pass;

  Tensor operator[](const OutputRange& range) const {
    return lane_of(outputs.at(range.matrix), {range.first, range.size});
  }
};

// One for each kind of MixerSpec.

Mixed run_mixer(const AttentionSpec& attention, const MixerInputs& inputs);
Mixed run_mixer(const MlpSpec& mlp, const MixerInputs& inputs);
Mixed run_mixer(const TokenGateSpec& gate, const MixerInputs& inputs);

}  // namespace vqround
