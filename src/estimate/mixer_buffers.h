#pragma once

#include "model/spec/config.h"
#include "recipe/settings.h"

// What the less usual mixers add to estimate/buffers.h.

namespace vqround {

/// The bytes that one token has in a branch.
struct TokenBytes {
  double forward = 0;    ///< At the peak of a forward pass.
  double graph = 0;      ///< Kept for the backward pass.
  double gradients = 0;  ///< What that holds besides, at its peak.

  TokenBytes& operator+=(const TokenBytes& more) {
    return *this = {forward + more.forward, graph + more.graph, gradients + more.gradients};
  }
};

/// Of a whole branch of experts, in which a token has a copy of its input and an output for each expert that it gets.
TokenBytes expert_bytes(const BlockSpec& block, const ExpertsSpec& experts, int64_t state_width, bool tunes_scales);

/// Of a recurrence between its readers and its writer.
TokenBytes mixer_bytes(const DeltaNetSpec& net);
TokenBytes mixer_bytes(const ChannelDeltaNetSpec& net);
TokenBytes mixer_bytes(const MambaSpec& mamba);

/// The same of attention in a window of `length` tokens, whose operands take `narrowing` times as much as in fp32.
TokenBytes mixer_bytes(const LatentAttentionSpec& attention, int64_t length, double narrowing);
TokenBytes mixer_bytes(const CompressedAttentionSpec& attention, int64_t length, double narrowing);

/// What sinks, a cap on the scores and an indexer add to plain attention.
TokenBytes unusual_attention_bytes(const AttentionSpec& attention, int64_t length);

/// Of a whole branch of n-grams, and of any branch's join.
TokenBytes ngram_bytes(const ModelConfig& config);
TokenBytes join_bytes(const ModelConfig& config, const JoinSpec& join);

/// The sums of the experts that are solved together, and the block's own statistics.
double expert_sum_bytes(const BlockSpec& block, const ExpertsSpec& experts);

/// What those experts take beside their sums: their gathered tokens, and later, on a GPU, the solver's arrays for all
/// of them.
double expert_batch_bytes(const BlockSpec& block, int64_t streams_width, const Settings& settings, bool on_gpu);

}  // namespace vqround
