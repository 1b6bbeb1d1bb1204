#pragma once

#include "model/nn/linear.h"
#include "model/nn/pass.h"

namespace vqround {

struct Norm {
  NormSpec spec;
  Tensor gain;  ///< With the spec's offset added. Undefined in a layer norm without weights.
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

/// What a branch's mixer makes.
struct Mixed {
  Tensor values;  ///< The writer's input.
  Tensor state;   ///< The state that it was given, with any lanes that it has filled.
};

/// One decoder block: the values for each list of its spec. Copies share their weights.
/// A state is [B, T, S], and other activations are [B, T, features].
struct Block {
  std::shared_ptr<const ModelConfig> config;
  int64_t index = 0;
  std::vector<Projection> matrices;
  std::vector<Norm> norms;
  std::vector<Tensor> constants;                 ///< In their stored types.
  std::shared_ptr<const Linear> embedding = {};  ///< Its columns of the per-layer embedding, if the model has one.

  const BlockSpec& spec() const { return config->blocks[index]; }

  /// A constant in fp32, and `x` times the transpose of one.
  Tensor constant(int64_t which) const { return constants[which].to(at::kFloat); }
  Tensor times(int64_t which, const Tensor& x, ScalarType precision = at::kFloat) const {
    return float_linear(constants[which])->forward(x, precision);
  }
  /// The ids of the tokens of `state`, in a model with ModelConfig::token_lane.
  Tensor token_ids(const Tensor& state) const;

  Tensor forward(Tensor state, const Pass& pass) const;
  /// The same for one branch.
  Tensor forward(const BranchSpec& branch, const Tensor& state, const Pass& pass) const;

  // forward() is these five steps for each branch. A stage that needs a matrix's inputs stops between them.

  /// The readers' input.
  Tensor read(const BranchSpec& branch, const Tensor& state) const;
  /// The input of an inner group, from that of the readers.
  Tensor read_inner(const InnerGroup& group, const Tensor& x, const Pass& pass) const;
  /// Runs the readers on `x`, the inner matrices, and the mixer.
  Mixed mix(const BranchSpec& branch, const Tensor& x, const Tensor& state, const Pass& pass) const;
  /// The writer's output.
  Tensor write(const BranchSpec& branch, const Tensor& mixed, const Pass& pass) const;
  /// The residual stream with the writer's output added.
  Tensor add(const BranchSpec& branch, const Tensor& state, const Tensor& written) const;
  /// The state after the branch, from that sum.
  Tensor settle(const BranchSpec& branch, const Tensor& state, const Tensor& sum) const;

  Block to(Device device) const;
};

/// The columns of `state` that `lane` names, and a state with `values` in their place.
Tensor lane_of(const Tensor& state, Lane lane);
Tensor with_lane(const Tensor& state, Lane lane, const Tensor& values);

inline Lane residual_lane(const ModelConfig& config) { return {0, config.streams_width()}; }

}  // namespace vqround
