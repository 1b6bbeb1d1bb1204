#pragma once

#include "device/tensor.h"

// The gated delta rule. Each head keeps a matrix S [key size, value size], which maps keys to values. For each token
//
//     S ← exp(log_decay) × S,    S ← S + strength × key (value − Sᵀ key)ᵀ,    output = Sᵀ query.

namespace vqround {

struct DeltaInputs {
  Tensor query, key;  ///< [B, heads, T, key size]
  Tensor value;       ///< [B, heads, T, value size]
  Tensor log_decay;   ///< [B, heads, T], or [B, heads, T, key size] if each row of S has its own.
  Tensor strength;    ///< [B, heads, T]
  Tensor state;       ///< [B, heads, key size, value size]: S before the first token.
};

struct DeltaOutputs {
  Tensor values;  ///< [B, heads, T, value size]
  Tensor state;   ///< S after the last token.
};

/// How many tokens chunked_delta_rule() takes at a time.
constexpr int64_t delta_chunk = 64;

/// The same for chunked_channel_delta_rule().
constexpr int64_t channel_delta_chunk = 32;

// All three take part in autograd.

/// In matrix products, with only the state passing from one chunk of tokens to the next.
DeltaOutputs chunked_delta_rule(const DeltaInputs& inputs);

/// The same with a decay for each row of S.
DeltaOutputs chunked_channel_delta_rule(const DeltaInputs& inputs);

/// The twin of both, which takes one token at a time. For a single token that is the faster way.
DeltaOutputs recurrent_delta_rule(const DeltaInputs& inputs);

}  // namespace vqround
