#pragma once

#include "model/nn/block.h"

namespace vqround {

/// How many queries attention takes at a time if it has a `window` or a `cap`, so that its mask and its scores do not
/// grow with the square of the text.
constexpr int64_t queries_at_once(int64_t window, double cap) {
  return cap > 0 || (window > 0 && window <= 128) ? 256 : 2048;
}

/// How many queries an indexer scores at a time.
constexpr int64_t scored_queries = 128;

/// What a mixer works on.
struct MixerInputs {
  const Block& block;
  const BranchSpec& branch;
  std::map<int64_t, Tensor> outputs;  ///< Of the branch's readers and inner matrices, by their indices.
  std::vector<Tensor> inner;          ///< The input of each inner group.
  const Tensor& x;                    ///< What the readers read.
  const Tensor& state;
  const Pass& pass;

  Tensor operator[](const OutputRange& range) const {
    return lane_of(outputs.at(range.matrix), {range.first, range.size});
  }
  /// The output of one of the mixer's float readers.
  Tensor read_by(int64_t constant) const { return block.times(constant, x); }
};

Tensor activate(Activation activation, const Tensor& x);
/// activation(gate) × up.
Tensor gated(Activation activation, const Tensor& gate, const Tensor& up, const GateBounds& bounds = {});

// One for each kind of MixerSpec.

Mixed run_mixer(const AttentionSpec& attention, const MixerInputs& inputs);
Mixed run_mixer(const LatentAttentionSpec& attention, const MixerInputs& inputs);
Mixed run_mixer(const CompressedAttentionSpec& attention, const MixerInputs& inputs);
Mixed run_mixer(const MlpSpec& mlp, const MixerInputs& inputs);
Mixed run_mixer(const TokenGateSpec& gate, const MixerInputs& inputs);
Mixed run_mixer(const DeltaNetSpec& net, const MixerInputs& inputs);
Mixed run_mixer(const ChannelDeltaNetSpec& net, const MixerInputs& inputs);
Mixed run_mixer(const MambaSpec& mamba, const MixerInputs& inputs);
Mixed run_mixer(const NgramSpec& ngrams, const MixerInputs& inputs);
Mixed run_mixer(const ExpertsSpec& experts, const MixerInputs& inputs);

}  // namespace vqround
