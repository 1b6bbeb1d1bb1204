#include "model/spec/spec.h"

#include <algorithm>

namespace vqround {

std::vector<int64_t> BranchSpec::all_readers() const {
  if (experts() == nullptr) return readers;
  std::vector<int64_t> found;
  for (const ExpertSpec& expert : experts()->routed) std::ranges::copy(expert.readers(), std::back_inserter(found));
  if (const auto& shared = experts()->shared) std::ranges::copy(shared->readers(), std::back_inserter(found));
  return found;
}

std::vector<int64_t> BranchSpec::all_writers() const {
  if (experts() == nullptr) return writer ? std::vector{*writer} : std::vector<int64_t>();
  std::vector<int64_t> found;
  for (const ExpertSpec& expert : experts()->routed) found.push_back(expert.down);
  if (const auto& shared = experts()->shared) found.push_back(shared->down);
  return found;
}

std::vector<int64_t> BranchSpec::all_matrices() const {
  std::vector<int64_t> found = all_readers();
  for (const InnerGroup& group : inner) std::ranges::copy(group.matrices, std::back_inserter(found));
  std::ranges::copy(all_writers(), std::back_inserter(found));
  return found;
}

const MatrixSpec& BlockSpec::first_writer() const {
  const auto writes = [](const BranchSpec& branch) { return !branch.all_writers().empty(); };
  return matrices[std::ranges::find_if(branches, writes)->all_writers().front()];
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

int64_t tiled_index(const HeadTiling& tiling, int64_t index, int64_t count) {
  if (!tiling || index < tiling.first) return index;
  const int64_t head = (index - tiling.first) / tiling.head_size;
  const int64_t for_each_key = (count - tiling.first) / tiling.head_size / tiling.key_heads;
  return index + (head % for_each_key * tiling.key_heads + head / for_each_key - head) * tiling.head_size;
}

}  // namespace vqround
