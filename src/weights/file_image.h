#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "files/file.h"
#include "weights/stored_tensor.h"

namespace vqround {

/// The bytes of a weights file or of a part of it, which parsers cut into tensors.
struct FileImage {
  std::filesystem::path file;
  std::span<const std::byte> bytes;
  std::shared_ptr<const void> owner = nullptr;  ///< Keeps `bytes` alive, unless the caller does.
  const MappedFile* mapping = nullptr;          ///< The owner, if it is a mapped file.
};

/// Refuses an empty file and a Git LFS pointer.
FileImage map_weights(const std::filesystem::path& file);

/// The unsigned little-endian number in `bytes`, of which there are at most eight.
uint64_t little_endian(std::span<const std::byte> bytes);

constexpr size_t rank_limit = 16;

/// The bytes that a tensor takes; nothing if a size is negative, the rank is past the limit, or strides would overflow.
std::optional<uint64_t> tensor_bytes(DType type, std::span<const int64_t> shape);

/// The most that copies and unpacked data may add up to, so that a small file cannot claim much memory.
inline uint64_t copy_limit(const FileImage& image) { return 4 * image.bytes.size() + 16'000'000; }

/// Memory for data that cannot be used where it lies in `image`. Refuses if there is not enough.
std::shared_ptr<std::vector<std::byte>> allocate_copy(const FileImage& image, uint64_t size);

/// A tensor over `bytes`, a part of `image`. Misaligned bytes are copied, and their pages evicted, so that the data
/// is resident only once.
StoredTensor tensor_in(const FileImage& image, std::span<const std::byte> bytes, DType type,
                       std::vector<int64_t> shape);

}  // namespace vqround
