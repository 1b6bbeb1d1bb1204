#pragma once

#include <map>

#include "model/layout.h"
#include "weights/gguf.h"

namespace vqround {

/// Throws InputError, with the cause, for a model that llama.cpp lacks or would run as a different one.
/// The functions below take only models that pass.
void check_gguf_architecture(const ModelConfig& config);

/// The keys that describe the decoder.
GgufKeys architecture_keys(const ModelConfig& config);

/// What llama.cpp makes of one of a checkpoint's modules.
struct GgufModule {
  std::string name;
  /// Rotary positions pair the two halves of a head, but in llama.cpp's `llama` they pair neighbours.
  /// There the rows of queries and keys are interleaved within each head.
  bool interleaves_heads = false;
};

/// By the checkpoint's name for each module.
std::map<std::string, GgufModule> gguf_modules(const ModelConfig& config);

/// What llama.cpp must divide each rotary frequency by, beyond what the keys say. Empty if nothing.
std::vector<float> rope_divisors(const ModelConfig& config);

}  // namespace vqround
