#pragma once

#include <set>

#include "model/spec/config.h"
#include "weights/stored_tensor.h"

namespace vqround {

[[noreturn]] void refuse_missing(const std::filesystem::path& folder, const std::string& name);

/// The tensors of a checkpoint's files, which remembers those that the decoder has taken.
class StoredWeights {
 public:
  StoredWeights(std::filesystem::path folder, Naming naming, StoredTensors stored)
      : folder_(std::move(folder)), naming_(std::move(naming)), stored_(std::move(stored)) {}

  /// Whether mlx_lm saved this model with delta nets. It then has added the 1 of each norm's gain to its weight.
  bool has_mlx_convolutions() const;
  /// The same tensors, for a model that has other names.
  StoredWeights with_naming(Naming naming) const;

  bool has(const TensorSpec& tensor) const { return stored_.contains(name_of(tensor)); }
  /// Throws InputError unless the tensor is there, with the right shape and kind of number.
  StoredTensor take(TensorSpec tensor);
  /// All tensors whose names start with `prefix`, however the files spell that, under names that do.
  StoredTensors take_all(const std::string& prefix);
  /// What has not been taken, without stale buffers.
  StoredTensors rest() const;

 private:
  std::string name_of(const TensorSpec& tensor) const;
  /// The name under which the files hold a tensor, or the `usual` one if they lack it.
  std::string spelled(const std::string& usual) const;

  std::filesystem::path folder_;
  Naming naming_;
  StoredTensors stored_;
  std::set<std::string> taken_;
};

}  // namespace vqround
