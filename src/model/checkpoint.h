#pragma once

#include "model/config.h"
#include "weights/stored_tensor.h"

namespace vqround {

/// A Hugging Face model folder.
struct Checkpoint {
  std::filesystem::path folder;
  std::shared_ptr<const Json> json;  ///< config.json as it was read.
  ModelConfig config;
  /// The type that loaders run the model in: the config's, or else the embedding's. One of f32, f16 and bf16.
  DType type = DType::f32;
  bool is_quantized = false;  ///< The config has a quantization_config.
  /// Mapped, under the names of model/layout.h whatever prefix the files use. Files may hold more than the model uses.
  StoredTensors tensors;
};

/// Reads config.json alone, leaving `tensors` empty.
Checkpoint read_config(const std::filesystem::path& folder);

/// Maps the weights too, and checks that every float tensor is there with the shape that the config gives it.
/// A stored head that differs from the embedding unties the model, as it does in transformers.
Checkpoint open_checkpoint(const std::filesystem::path& folder);

/// The tensor `name`. Throws InputError if it is missing or has another shape.
const StoredTensor& stored_tensor(const Checkpoint& checkpoint, const std::string& name,
                                  const std::vector<int64_t>& shape);

}  // namespace vqround
