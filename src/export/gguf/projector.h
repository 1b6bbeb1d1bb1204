#pragma once

#include "model/load/checkpoint.h"

namespace vqround {

/// The file mmproj-*.gguf, with which llama.cpp shows pictures to a model. It holds the vision tower in floats.
struct Projector {
  std::string file_name;
  GgufKeys keys;
  std::vector<GgufTensor> tensors;   ///< None if the model has no tower, or if there is an obstacle.
  std::set<std::string> read_names;  ///< The source's tensors that it accounts for.
  std::string obstacle;              ///< Why a tower cannot be written. Empty if it can.

  uint64_t bytes() const { return tensors.empty() ? 0 : gguf_size(keys, tensors); }
  /// Writes nothing if it has no tensors.
  void write(const std::filesystem::path& folder) const;
};

/// It has no tensors while the weights of `source` have not been opened.
Projector describe_projector(const Checkpoint& source);

}  // namespace vqround
