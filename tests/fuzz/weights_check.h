#pragma once

#include <cstdint>
#include <cstdlib>
#include <vector>

#include "vqround/error.h"
#include "weights/file_image.h"

namespace vqround {

/// Aborts unless `parse` refuses the input in one line, or returns tensors that keep StoredTensor's promises.
inline void check_weights_parser(StoredTensors (*parse)(const FileImage&), std::span<const uint8_t> input) {
  try {
    for (const auto& [name, tensor] : parse({"input", std::as_bytes(input)})) {
      if (tensor_bytes(tensor.type, tensor.shape) != tensor.bytes.size()) std::abort();
      if (reinterpret_cast<uintptr_t>(tensor.bytes.data()) % element_size(tensor.type) != 0) std::abort();
      // The copy lets the sanitizer see bytes that are out of bounds or freed.
      const std::vector<std::byte> copy(tensor.bytes.begin(), tensor.bytes.end());
      if (as_text(copy) != as_text(tensor.bytes)) std::abort();
    }
  } catch (const InputError& error) {
    if (std::string_view(error.what()).find('\n') != std::string_view::npos) std::abort();
  }
}

}  // namespace vqround
