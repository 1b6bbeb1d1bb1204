#pragma once

#include "model/nn/delta_rule.h"
#include "model/nn/mixers.h"

// What the mixers share that carry a state from each token to the next.

namespace vqround {

/// A mixer's tensors from before the pass's first token: those in the cache, or else `empty`.
std::vector<Tensor> state_before(const MixerInputs& inputs, std::vector<Tensor> empty);
/// Leaves them in the cache for the next pass, if there is one.
void keep_state(const MixerInputs& inputs, std::vector<Tensor> state);

/// `signals` [B, (taps − 1) × spacing + T, channels] through the causal convolution `weight` [channels, 1, taps].
Tensor convolved(const Tensor& signals, const Tensor& weight, int64_t spacing = 1);

/// Whether a recurrence over `x` [B, T, D] runs in chunks. Its twin takes one token at a time.
bool runs_in_chunks(const Tensor& x);

/// Runs `rule` and its backward pass without TF32, because the state carries each error on to all later tokens.
DeltaOutputs in_full_precision(DeltaOutputs (*rule)(const DeltaInputs&), const DeltaInputs& inputs);

/// `x` [B, heads, T, values] as [chunks, B × heads, size, values], with zeros after the last token.
Tensor in_chunks(const Tensor& x, int64_t size);

/// exp(`logarithm`) in fp32. The floor is far below fp32's precision, and keeps products from becoming denormal, which
/// is slow. The ceiling is for the entries above a diagonal, which are dropped.
inline Tensor decay_of(const Tensor& logarithm) { return logarithm.to(at::kFloat).clamp(-30, 0).exp(); }

}  // namespace vqround
