#pragma once

#include "model/nn/mixers.h"

// Sparse attention: pooling the tokens in groups, and choosing the groups that each query sees. There is a group for
// every `size` tokens so far, of which the last may be incomplete.

namespace vqround {

/// The vectors [B, groups, width] of all groups so far, each at the position of its first token if there is a `rope`.
/// They take the places `slot` and `slot` + 1 in the mixer's cache.
Tensor pooled(const PoolSpec& pool, std::optional<int64_t> rope, size_t slot, const MixerInputs& inputs);

struct Selected {
  Tensor allowed;  ///< Boolean, with a row for each of the pass's tokens. It takes no part in autograd.
  Tensor state;    ///< The mixer's, with the choice in its lane if later blocks share that.
};

/// The complete groups of `size` tokens that each token sees, as [B or 1, 1, T, groups]. Without a `selection` that is
/// all up to itself.
Selected select_groups(const std::optional<SelectionSpec>& selection, int64_t size, const MixerInputs& inputs);

/// The tokens of those groups, and those after the last complete one, as [B, 1, T, tokens so far]. The mask is
/// undefined while the budget allows every token.
Selected select_tokens(const std::optional<SelectionSpec>& selection, const MixerInputs& inputs);

}  // namespace vqround
