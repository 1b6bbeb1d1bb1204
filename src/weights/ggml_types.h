#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "weights/gguf.h"

// What ggml knows of its types. A GgmlType may hold any number that a file gives, named in the enum or not.

namespace vqround {

/// A row is a whole number of blocks. A float type has blocks of one weight.
struct GgmlLayout {
  std::string name;  ///< As llama.cpp's programs spell it, such as "Q4_K".
  int64_t block_weights = 0;
  int64_t block_bytes = 0;
  bool decodes = false;  ///< Whether decode_ggml() takes the type.

  int64_t bytes_for(int64_t weights) const { return weights / block_weights * block_bytes; }
};

/// Nothing for a type that ggml has dropped, or that is newer than the library.
std::optional<GgmlLayout> ggml_layout(GgmlType type);

/// Fills `weights` from `blocks`, which hold as many, with ggml's own decoder. Any number of threads may call it.
void decode_ggml(GgmlType type, std::span<const std::byte> blocks, std::span<float> weights);

}  // namespace vqround
