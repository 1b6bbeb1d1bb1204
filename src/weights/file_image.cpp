#include "weights/file_image.h"

#include <algorithm>
#include <bit>

#include "base/errors.h"
#include "base/interrupt.h"
#include "files/memory.h"

namespace vqround {

static_assert(std::endian::native == std::endian::little, "weights are used in the byte order of their files");

FileImage map_weights(const std::filesystem::path& file) {
  const auto mapping = std::make_shared<const MappedFile>(file);
  if (mapping->bytes().empty()) refuse("{} is empty; copy or download it again", quote(file));
  check_not_lfs_pointer(as_text(mapping->bytes()), file);
  return {file, mapping->bytes(), mapping, mapping.get()};
}

uint64_t little_endian(std::span<const std::byte> bytes) {
  uint64_t number = 0;
  for (size_t i = 0; i < bytes.size(); ++i) number |= std::to_integer<uint64_t>(bytes[i]) << (8 * i);
  return number;
}

std::optional<uint64_t> tensor_bytes(DType type, std::span<const int64_t> shape) {
  if (shape.size() > rank_limit) return std::nullopt;
  auto size = static_cast<int64_t>(element_size(type));
  for (const int64_t extent : shape) {
    if (extent < 0 || __builtin_mul_overflow(size, std::max<int64_t>(extent, 1), &size)) return std::nullopt;
  }
  return std::ranges::count(shape, 0) > 0 ? 0 : size;
}

std::shared_ptr<std::vector<std::byte>> allocate_copy(const FileImage& image, uint64_t size) {
  constexpr uint64_t negligible = 1'000'000;
  check_interrupt();
  if (size > negligible && size > available_memory()) {
    refuse("{} must be copied to be read, and memory has run out; save the model again as safetensors",
           quote(image.file));
  }
  return std::make_shared<std::vector<std::byte>>(size);
}

StoredTensor tensor_in(const FileImage& image, std::span<const std::byte> bytes, DType type,
                       std::vector<int64_t> shape) {
  if (reinterpret_cast<uintptr_t>(bytes.data()) % element_size(type) == 0) {
    return {type, std::move(shape), bytes, image.owner, image.file};
  }
  const auto copy = allocate_copy(image, bytes.size());
  std::ranges::copy(bytes, copy->begin());
  if (image.mapping != nullptr) image.mapping->evict(bytes);
  return {type, std::move(shape), *copy, copy, image.file};
}

}  // namespace vqround
