#include "model/load/stored_weights.h"

#include <algorithm>

#include "base/errors.h"
#include "model/load/mlx.h"
#include "model/load/views.h"

namespace vqround {

void refuse_missing(const std::filesystem::path& folder, const std::string& name) {
  refuse("the weights in {} lack {}, which config.json calls for: fetch the model again", quote(folder), quote(name));
}

bool StoredWeights::has_mlx_convolutions() const {
  return std::ranges::any_of(stored_, [](const auto& entry) {
    const std::vector<int64_t>& shape = entry.second.shape;
    return entry.first.ends_with(".conv1d.weight") && shape.size() == 3 && shape[1] > 1 && shape[2] == 1;
  });
}

StoredWeights StoredWeights::with_naming(Naming naming) const {
  StoredWeights other = *this;
  other.naming_ = std::move(naming);
  return other;
}

StoredTensor StoredWeights::take(TensorSpec tensor) {
  if (const std::string right = std::exchange(tensor.storage.right_half, {}); !right.empty()) {
    tensor.shape[1] /= 2;
    return side_by_side(take(tensor), take({right + ".weight", tensor.shape}));
  }
  if (const Stack own = mlx_stack(tensor); !own.name.empty() && stored_.contains(spelled(own.name)))
    tensor.storage.stack = own;
  const std::string stack = spelled(tensor.storage.stack.name);
  const bool is_stacked = !stack.empty() && stored_.contains(stack);
  const std::string name = is_stacked ? stack : name_of(tensor);
  const auto found = stored_.find(name);
  if (found == stored_.end()) refuse_missing(folder_, tensor.storage.stack.is_transposed ? stack : name);
  StoredTensor& stored = found->second;
  // MLX has a convolution's taps before its one channel, which leaves the bytes as they are.
  if (tensor.shape.size() == 3 && stored.shape == std::vector{tensor.shape[0], tensor.shape[2], int64_t{1}})
    stored.shape = stored_shape(tensor);
  check_shape(stored, name, is_stacked ? stack_shape(tensor, stored.encoding != nullptr) : stored_shape(tensor));
  if (tensor.integers_below > 0 && stored.type != DType::i64 && stored.type != DType::i32)
    refuse("{}: tensor {} must hold integers: fetch or save the model again", quote(stored.file), quote(name));
  if (tensor.integers_below == 0 && !is_float(stored.type)) {
    refuse("{}: tensor {} holds {}: start from the float model", quote(stored.file), quote(name),
           stored.type == DType::f8_e4m3 ? "FP8, of which config.json says nothing" : "integers");
  }
  taken_.insert(name);
  return is_stacked ? view_in_stack(stored, tensor) : view_in(stored, tensor);
}

StoredTensors StoredWeights::take_all(const std::string& prefix) {
  StoredTensors found;
  for (const std::string& spelling : naming_.spellings(prefix)) {
    for (auto next = stored_.lower_bound(spelling); next != stored_.end() && next->first.starts_with(spelling);
         ++next) {
      found[prefix + next->first.substr(spelling.size())] = next->second;
      taken_.insert(next->first);
    }
  }
  return found;
}

StoredTensors StoredWeights::rest() const {
  StoredTensors left = stored_;
  std::erase_if(left, [&](const auto& entry) {
    const auto is_ending = [&](const std::string& ending) { return entry.first.ends_with(ending); };
    return taken_.contains(entry.first) || std::ranges::any_of(naming_.stale_buffers, is_ending);
  });
  // Some releases of transformers save a vision tower within the text model, where no loader looks for it.
  constexpr std::string_view misnested = "model.language_model.visual.";
  for (auto next = left.lower_bound(std::string(misnested));
       next != left.end() && next->first.starts_with(misnested);) {
    left.try_emplace("model.visual." + next->first.substr(misnested.size()), next->second);
    next = left.erase(next);
  }
  return left;
}

std::string StoredWeights::name_of(const TensorSpec& tensor) const {
  return spelled(tensor.storage.name.empty() ? tensor.name : tensor.storage.name);
}

std::string StoredWeights::spelled(const std::string& usual) const {
  const std::vector<std::string> names = naming_.spellings(usual);
  const auto found = std::ranges::find_if(names, [&](const std::string& name) { return stored_.contains(name); });
  return found != names.end() ? *found : names.front();
}

}  // namespace vqround
