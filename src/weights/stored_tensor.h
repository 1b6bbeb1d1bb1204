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

struct Encoding;

/// A tensor as it lies in a file: row-major, contiguous, little-endian, and aligned to its element size.
struct StoredTensor {
  DType type = DType::f32;
  std::vector<int64_t> shape;
  std::span<const std::byte> bytes;
  std::shared_ptr<const void> owner;  ///< Keeps `bytes` alive: as a rule, the mapped file.
  std::filesystem::path file;         ///< For messages.
  /// In elements, for a view of a stored tensor that is not contiguous. `bytes` then runs from its first to its last.
  std::vector<int64_t> strides = {};
  /// A tensor with one of these has no bytes of its own. Its values are decoded, or are the rows of all its shards.
  std::shared_ptr<const Encoding> encoding = nullptr;
  std::vector<StoredTensor> shards = {};

  bool is_plain() const { return !encoding && shards.empty(); }
};

/// Matrices as small floats, each of which is multiplied by the scale of its block.
struct Encoding {
  StoredTensor codes;   ///< [matrices, rows, K] in FP8, or [matrices, rows, K / 2] with two FP4 numbers in a byte.
  StoredTensor scales;  ///< [matrices, blocks down, blocks across], as floats or as bytes that are exponents.
  int64_t block_rows = 0, block_columns = 0;
  /// A tensor with two dimensions has every `row_step`-th row of the matrix `entry`, from `first_row` on.
  int64_t entry = 0, first_row = 0, row_step = 1;

  bool is_mxfp4() const {
    return codes.type != DType::f8_e4m3 && scales.type == DType::u8 && block_rows == 1 && block_columns == 32;
  }
};

using StoredTensors = std::map<std::string, StoredTensor>;

}  // namespace vqround
