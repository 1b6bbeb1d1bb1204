#include "model/spec.h"

namespace vqround {

std::vector<int64_t> BranchSpec::all_readers() const {
  if (experts() == nullptr) return readers;
  std::vector<int64_t> found;
  for (const ExpertSpec& expert : experts()->routed) found.insert(found.end(), {expert.gate, expert.up});
  if (const auto& shared = experts()->shared) found.insert(found.end(), {shared->gate, shared->up});
  return found;
}

std::vector<int64_t> BranchSpec::all_writers() const {
  if (experts() == nullptr) return {writer};
  std::vector<int64_t> found;
  for (const ExpertSpec& expert : experts()->routed) found.push_back(expert.down);
  if (const auto& shared = experts()->shared) found.push_back(shared->down);
  return found;
}

const ExpertsSpec* BlockSpec::experts() const {
  for (const BranchSpec& branch : branches) {
    if (branch.experts() != nullptr) return branch.experts();
  }
  return nullptr;
}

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

int64_t state_values(const MixerSpec& mixer) {
  const auto* net = std::get_if<DeltaNetSpec>(&mixer);
  return net != nullptr ? net->value_heads * net->key_size * net->value_size + (net->taps - 1) * net->signals.size : 0;
}

std::vector<int64_t> float_readers(const MixerSpec& mixer) {
  if (const auto* net = std::get_if<DeltaNetSpec>(&mixer)) return {net->strength, net->step};
  const auto* experts = std::get_if<ExpertsSpec>(&mixer);
  if (experts == nullptr) return {};
  return experts->shared_gate ? std::vector{experts->router, *experts->shared_gate} : std::vector{experts->router};
}

int64_t tiled_index(const HeadTiling& tiling, int64_t index, int64_t count) {
  if (!tiling || index < tiling.first) return index;
  const int64_t head = (index - tiling.first) / tiling.head_size;
  const int64_t for_each_key = (count - tiling.first) / tiling.head_size / tiling.key_heads;
  return index + (head % for_each_key * tiling.key_heads + head / for_each_key - head) * tiling.head_size;
}

}  // namespace vqround
