#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "base/dtype.h"

namespace vqround {

/// A tensor as it lies in a file: row-major, contiguous, little-endian, and aligned to its element size.
struct StoredTensor {
  DType type = DType::f32;
  std::vector<int64_t> shape;
  std::span<const std::byte> bytes;
  std::shared_ptr<const void> owner;  ///< Keeps `bytes` alive: as a rule, the mapped file.
  std::filesystem::path file;         ///< For messages.
  /// In elements, for a view of a stored tensor that is not contiguous. `bytes` then runs from its first to its last.
  std::vector<int64_t> strides = {};
};

using StoredTensors = std::map<std::string, StoredTensor>;

}  // namespace vqround
