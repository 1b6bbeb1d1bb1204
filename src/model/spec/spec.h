#pragma once

#include "model/spec/mixer_spec.h"

// How a block describes itself. The specs hold shapes and names but no values, so config.json is enough to make them.
// Hessians, widths, the memory plan, transforms and exporters loop over these lists, and know no family.

namespace vqround {

// A model with several residual streams has a join on each branch, which says how the branch reads them and adds to
// them. All its members name constants or norms. model/nn/streams.h has the arithmetic.

/// Qwen4's join: the branch reads a gated mean of the normalized streams, and each stream takes a share of its output.
struct GatedJoin {
  int64_t norm = 0, down = 0, up = 0;
  std::optional<int64_t> shares = {};  ///< The join before the head has none.
};

/// DeepSeek V4's join, in which a doubly stochastic matrix also mixes the streams with one another.
struct SinkhornJoin {
  int64_t projection = 0, bias = 0, scales = 0;
  double norm_epsilon = 0, epsilon = 0;
  int64_t iterations = 0;
};

/// A join that only reads, and takes the plain mean.
struct MeanJoin {};

using JoinSpec = std::variant<GatedJoin, SinkhornJoin, MeanJoin>;

/// Matrices within a branch that read some outputs of its readers, after a norm. They share a Hessian.
struct InnerGroup {
  OutputRange source;
  int64_t norm = 0;
  std::vector<int64_t> matrices;
};

/// One residual branch. With each optional part left out where the branch lacks it, it computes
///
///     multiplier × sum_norm(stream + output_scale × output_norm(writer(mixer(readers(input_norm(stream))))))
struct BranchSpec {
  MixerSpec mixer;
  std::vector<int64_t> readers;   ///< The matrices that share the branch's input, and so a Hessian.
  std::optional<int64_t> writer;  ///< Without one, the mixer's values are the branch's output.
  std::optional<int64_t> input_norm = {}, output_norm = {}, sum_norm = {};
  std::optional<int64_t> multiplier = {};
  double output_scale = 1;
  std::vector<InnerGroup> inner = {};
  std::optional<JoinSpec> join = {};

  /// Whether the writer's output is added to the stream as it is, but for a fixed scale, so that it can make up for the
  /// stream's error.
  bool adds_plainly() const { return !output_norm && !join; }

  const ExpertsSpec* experts() const { return std::get_if<ExpertsSpec>(&mixer); }
  /// Its readers and its writer, or else those of all its experts.
  std::vector<int64_t> all_readers() const;
  std::vector<int64_t> all_writers() const;
  /// Those, and its inner matrices, in the order in which they run.
  std::vector<int64_t> all_matrices() const;
};

struct BlockSpec {
  std::vector<MatrixSpec> matrices;  ///< In the order in which they run.
  std::vector<NormSpec> norms;
  std::vector<ConstantSpec> constants;
  std::vector<BranchSpec> branches;

  /// The norms of the branches themselves, which are as wide as the stream, and not those within a mixer.
  std::vector<int64_t> stream_norms() const;
  int64_t weights() const;
  /// The matrix by which a block is shown in a report: its first writer.
  const MatrixSpec& first_writer() const;
  /// Its mixer of that kind, or null if it has none.
  template <class Mixer>
  const Mixer* find() const {
    for (const BranchSpec& branch : branches) {
      if (const auto* mixer = std::get_if<Mixer>(&branch.mixer)) return mixer;
    }
    return nullptr;
  }
  const ExpertsSpec* experts() const { return find<ExpertsSpec>(); }
  const TokenGateSpec* token_gate() const { return find<TokenGateSpec>(); }
};

}  // namespace vqround
