#pragma once

#include "model/config.h"
#include "model/linear.h"

namespace vqround {

struct Norm {
  NormKind kind = NormKind::rms;
  double epsilon = 0;
  Tensor gain;  ///< Undefined in a layer norm without weights.
  Tensor bias;
  Tensor log_factor;  ///< While the norm is tuned, the logarithm of a factor on each output.

  Tensor operator()(const Tensor& x) const;
  Norm to(Device device) const;
};

struct Projection {
  std::shared_ptr<const Linear> weight;  ///< Null where the model has no such projection.
  Tensor bias;

  Tensor operator()(const Tensor& x, ScalarType precision) const;
  Projection to(Device device) const;
};

/// One block's keys and values so far, each [B, kv heads, capacity, head size].
struct KvCache {
  Tensor keys;
  Tensor values;
};

/// What all blocks share in one pass over T tokens.
struct Pass {
  int64_t start = 0;  ///< How many tokens the KV cache holds.
  Tensor positions;   ///< [T], int64.
  Tensor cos;         ///< [T, head size / 2]; undefined where positions are learned.
  Tensor sin;
  ScalarType precision = at::kFloat;  ///< Of the projections' operands.
  Tensor sees;  ///< [T, T], bool: which tokens each attends to. Undefined means itself and all before it.
};

/// A block is two halves of one form. Some projections read the residual stream, their outputs are mixed,
/// by attention or by the activation, and one projection writes the mixture back.
enum class Half { attention, mlp };
inline constexpr std::array<Half, 2> halves = {Half::attention, Half::mlp};

/// One decoder block. Copies share their weights. Activations are [B, T, features].
struct Block {
  std::shared_ptr<const ModelConfig> config;
  int64_t index = 0;
  Norm attention_norm, mlp_norm, query_norm, key_norm;
  std::array<Projection, role_count> projections;

  Projection& operator[](Role role) { return projections[static_cast<size_t>(role)]; }
  const Projection& operator[](Role role) const { return projections[static_cast<size_t>(role)]; }
  std::vector<Role> readers(Half half) const;
  static Role writer(Half half) { return half == Half::attention ? Role::output : Role::down; }

  // A half is settle(add(stream, mix(read(stream)))). The steps are apart for those who need each projection's input.

  /// The readers' input.
  Tensor read(Half half, const Tensor& stream) const;
  /// The writer's input.
  Tensor mix(Half half, const Tensor& x, const Pass& pass, KvCache* cache = nullptr) const;
  /// The stream plus the writer's output.
  Tensor add(Half half, const Tensor& stream, const Tensor& mixed, const Pass& pass) const;
  /// The norm of a model that has it after the sum.
  Tensor settle(Half half, const Tensor& sum) const;

  Tensor forward(Tensor stream, const Pass& pass, KvCache* cache = nullptr) const;

  Block to(Device device) const;
};

}  // namespace vqround
