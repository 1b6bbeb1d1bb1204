#pragma once

#include "model/spec/config.h"
#include "weights/gguf_reader.h"

namespace vqround {

/// One of a decoder's tensors as a GGUF file keeps it.
struct PlacedTensor {
  GgufStored stored;  ///< Its own rows alone, where the file joins several tensors.
  GgufPlace place;
  GgufStored second = {};  ///< If the file splits it.
};

/// A decoder in a GGUF file, whoever wrote it.
struct GgufModel {
  ModelConfig config;
  std::map<std::string, PlacedTensor> tensors;  ///< One for each of all_tensors(), by its name.
  GgufFile file = {};
  std::string description = {};  ///< The architecture's keys and the rope's factors, which stand for a config.json.
};

/// Touches no weights. Throws InputError for an architecture that no family reads, for keys and tensors that
/// disagree, and for anything in the file that would make llama.cpp compute another model than the result.
GgufModel read_gguf_model(GgufFile file);

}  // namespace vqround
