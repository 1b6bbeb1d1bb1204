#pragma once

#include "export/scheme.h"
#include "grid/quantized.h"

namespace vqround {

/// The type in which a GGUF file keeps a float tensor that is stored as `type`.
DType gguf_float_type(DType type, const TensorSpec& tensor);

/// The size of the model as one file, and of the draft head's if that has its own. It needs no weights, and counts the
/// tokenizer if there is one.
uint64_t gguf_model_bytes(const Checkpoint& source, const Scheme& scheme);

/// Writes the whole model, with its tokenizer, for llama.cpp. See write_gguf_files().
void write_gguf_model(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme, const Output& output,
                      const std::filesystem::path& folder);

}  // namespace vqround
