#pragma once

#include "device/tensor.h"
#include "model/spec/config.h"

namespace vqround {

/// Windows of text. Their tokens lie at the positions of the pass, unless they bring their own, which only a model
/// with learned positions takes.
struct TokenBatch {
  Tensor tokens;          ///< [B, T], int64.
  Tensor positions = {};  ///< [B, T], int64, or undefined.

  int64_t size() const { return tokens.defined() ? tokens.size(0) : 0; }
  int64_t length() const { return tokens.size(1); }
  /// The windows [begin, end), or those that `indices` name.
  TokenBatch slice(int64_t begin, int64_t end) const;
  TokenBatch select(const Tensor& indices) const;
};

/// What the mixers remember of the tokens so far while a model generates.
struct GenerationCache {
  int64_t capacity = 0;  ///< The most tokens that a sequence will have.
  /// Each mixer makes its own tensors when it first needs them.
  std::map<const BranchSpec*, std::vector<Tensor>> states = {};
};

/// One of a model's ropes at the positions of a pass.
struct Rotary {
  Tensor cos, sin;                                       ///< [T, size / 2]
  Tensor query_gains;                                    ///< [T, 1, 1]; undefined where they are all 1.
  bool pairs_neighbours = false, turns_the_end = false;  ///< As in Rope.
};

/// `positions` [T] are on the host.
Rotary rotary_at(const Rope& rope, const Tensor& positions, Device device);

/// What all blocks share in one pass over T tokens.
struct Pass {
  Tensor positions;                   ///< [T], int64.
  std::vector<Rotary> rotaries;       ///< For each of ModelConfig::ropes.
  ScalarType precision = at::kFloat;  ///< Of the projections' operands.
  Tensor sees;  ///< [T, T], bool: which tokens each attends to. Undefined means itself and all before it.
  GenerationCache* cache = nullptr;
  int64_t start = 0;  ///< How many tokens the cache holds.
  /// A GPU's attention takes bf16 whatever the precision, as its backward pass in fp32 is many times slower.
  bool halves_attention = false;

  ScalarType attention_precision() const { return halves_attention ? at::kBFloat16 : precision; }
};

/// A pass on `device` over tokens at `positions` [T], which are on the host.
Pass pass_at(const ModelConfig& config, const Tensor& positions, Device device);

/// Whether texts of up to `length` tokens that share one pass, each hidden from the others by Pass::sees, get what
/// they would get alone. Not so with a mixer that reads tokens which the mask hides, or a rope that follows the
/// longest text.
bool can_share_pass(const ModelConfig& config, int64_t length);

}  // namespace vqround
