#include "model/spec.h"

namespace vqround {

std::vector<int64_t> BlockSpec::stream_norms() const {
  std::vector<int64_t> found;
  for (const BranchSpec& branch : branches) {
    for (const std::optional<int64_t>& norm : {branch.input_norm, branch.output_norm, branch.sum_norm}) {
      if (norm) found.push_back(*norm);
    }
  }
  return found;
}

int64_t BlockSpec::weights() const {
  int64_t count = 0;
  for (const MatrixSpec& matrix : matrices) count += matrix.weights();
  return count;
}

std::optional<OutputRange> linear_outputs(const MixerSpec& mixer) {
  if (const auto* attention = std::get_if<AttentionSpec>(&mixer)) {
    const bool serves_only_the_writer = !attention->shared && attention->value != attention->key;
    if (serves_only_the_writer && !attention->value_norm) return attention->value;
  }
  if (const auto* mlp = std::get_if<MlpSpec>(&mixer)) {
    if (mlp->gate || mlp->activation == Activation::relu) return mlp->up;
  }
  return {};
}

int64_t cached_values(const MixerSpec& mixer) {
  const auto* attention = std::get_if<AttentionSpec>(&mixer);
  return attention != nullptr ? 2 * attention->kv_heads * attention->head_size : 0;
}

}  // namespace vqround
