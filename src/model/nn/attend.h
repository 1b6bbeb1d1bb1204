#pragma once

#include "model/nn/mixers.h"

// The steps that all kinds of attention share. Queries, keys and values are [B, heads, tokens, size] here, and several
// heads may share their keys and values.

namespace vqround {

/// How queries and keys become weights. See AttentionSpec.
struct Scores {
  std::optional<double> scale = {};
  double cap = 0;
  Tensor sinks = {};
};

/// Attention under `mask`, which is boolean and broadcasts to [B, 1, queries, keys]. Without one it is causal, and
/// there are as many queries as keys.
Tensor attend_masked(const Scores& scores, const Tensor& query, const Tensor& key, const Tensor& value,
                     const Tensor& mask, ScalarType precision);

/// Causal attention of the last queries over the keys in their `window`, or over all if that is 0. `allowed`
/// [B, 1, queries, keys] may leave out more of them.
Tensor attend(const Scores& scores, int64_t window, const Tensor& query, const Tensor& key, const Tensor& value,
              const Pass& pass, const Tensor& allowed = {});

/// The mask [queries, keys] by which each of the last queries sees its `window`.
Tensor causal_mask(int64_t queries, int64_t keys, int64_t window, Device device);

/// Rotates as many values of each head of `x` [B, T, heads, head size] as the rope has angles for.
Tensor rotate_heads(const Tensor& x, const Rotary& rope);

/// Adds `fresh` [B, heads, T, size] to the pass's cache as the mixer's tensor `which`, and returns all that it holds.
Tensor remembered(const Tensor& fresh, size_t which, const MixerInputs& inputs);

}  // namespace vqround
