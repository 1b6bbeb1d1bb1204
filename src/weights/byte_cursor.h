#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

#include "base/errors.h"
#include "weights/file_image.h"

namespace vqround {

/// Reads a weights file, or a part of it, from front to back. Refuses to read past the end.
class ByteCursor {
 public:
  ByteCursor(std::span<const std::byte> bytes, const std::filesystem::path& file) : rest_(bytes), file_(file) {}

  std::span<const std::byte> take(uint64_t size) {
    if (size > rest_.size()) refuse("{} is cut off or damaged; copy or download it again", quote(file_));
    const std::span<const std::byte> taken = rest_.first(size);
    rest_ = rest_.subspan(size);
    return taken;
  }

  /// An unsigned little-endian number of `size` bytes.
  uint64_t number(size_t size) { return little_endian(take(size)); }
  std::string_view text(uint64_t size) { return as_text(take(size)); }

  std::span<const std::byte> rest() const { return rest_; }
  const std::filesystem::path& file() const { return file_; }

 private:
  std::span<const std::byte> rest_;
  const std::filesystem::path& file_;
};

}  // namespace vqround
