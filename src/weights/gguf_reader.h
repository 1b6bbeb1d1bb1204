#pragma once

#include <map>
#include <string>

#include "weights/file_image.h"
#include "weights/gguf.h"
#include "weights/gguf_metadata.h"

namespace vqround {

/// A tensor as it lies in a GGUF file. ggml knows its type, each row is a whole number of blocks, and no size is zero.
struct GgufStored {
  GgmlType type = GgmlType::f32;
  std::vector<int64_t> shape;  ///< Rows first, as everywhere else in vqround.
  std::span<const std::byte> bytes;
  std::shared_ptr<const void> owner;  ///< Keeps `bytes` alive.
};

struct GgufFile {
  GgufMetadata keys;
  std::map<std::string, GgufStored> tensors;
};

/// Reads version 2 or 3 of the format, and touches no tensor's data. Refuses tensors that leave the file, overlap or
/// are misaligned, and whatever is past the limits in docs/inputs.md.
GgufFile parse_gguf(const FileImage& image);

/// Maps `file`. If it is any part of a split model, the result has the keys of the first and the tensors of all.
GgufFile read_gguf(const std::filesystem::path& file);

}  // namespace vqround
