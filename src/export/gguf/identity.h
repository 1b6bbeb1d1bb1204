#pragma once

#include "model/load/checkpoint.h"
#include "weights/gguf.h"

namespace vqround {

/// A model's name in the parts of GGUF's naming convention, as in Llama-3.2, 1B and Instruct.
struct ModelName {
  std::string base;
  std::string size;
  std::string fine_tune;  ///< May be empty.
};

/// The last part of the Hub id, or the name of the folder; the adapter's, if there is one.
std::string source_name(const Checkpoint& source);

/// The size is the one that `name` states, or else `weights`, rounded. The parts are safe in a file name.
ModelName split_model_name(std::string_view name, int64_t weights);

/// The keys under `general` that say what the model is: its name and size, and its licence and base model as far as
/// its model card and its place in the Hub's cache tell. They take less than 4 kB.
GgufKeys identity_keys(const Checkpoint& source);

/// The model's name by the convention, such as SmolLM2-135M-Instruct. A file's name adds its type to that.
std::string conventional_name(const Checkpoint& source);

/// The name of the type that holds the most weights of the blocks.
std::string main_type_name(const std::vector<GgufTensor>& tensors);

}  // namespace vqround
