#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <span>
#include <string>
#include <string_view>

#include "files/descriptor.h"

namespace vqround {

inline std::string_view as_text(std::span<const std::byte> bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

/// A whole file in the address space. The mapping is private: a write to it never reaches the file.
class MappedFile {
 public:
  /// Refuses what open_input refuses, and pipes and devices.
  explicit MappedFile(const std::filesystem::path& file);
  ~MappedFile();
  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;

  std::span<const std::byte> bytes() const { return bytes_; }
  /// Takes the pages that lie wholly within `part` out of resident memory. They are read again on demand.
  void evict(std::span<const std::byte> part) const;

 private:
  std::span<std::byte> bytes_;
};

/// Whether its folder lists `file`. A link without a target counts, so that it is refused by name and not passed over.
bool is_listed(const std::filesystem::path& file);

/// The bytes of a file or a pipe, as they are. Refuses more than `limit`.
std::string read_bytes(const std::filesystem::path& file, size_t limit);

/// Refuses `file` if `start`, its first bytes, show a Git LFS pointer in place of the content.
void check_not_lfs_pointer(std::string_view start, const std::filesystem::path& file);

/// Buffered output that throws Error on every failure, a full disk included.
/// A writer destroyed before close() leaves an incomplete file: write into a StagedOutput.
class FileWriter {
 public:
  enum class Mode { truncate, append };

  explicit FileWriter(std::filesystem::path file, Mode mode = Mode::truncate);

  void write(std::span<const std::byte> bytes) { write(as_text(bytes)); }
  void write(std::string_view text);
  /// The file's size once all that was written has reached it.
  uint64_t position() const { return position_; }
  /// Returns when the bytes are on the disk.
  void close();

 private:
  void write_through(std::string_view text);

  std::filesystem::path file_;
  Descriptor output_;
  std::string buffer_;
  uint64_t position_ = 0;
};

void write_file(const std::filesystem::path& file, std::string_view bytes);

/// Copies content only: links are followed, and `to` is an ordinary writable file whatever `from` is.
void copy_bytes(const std::filesystem::path& from, const std::filesystem::path& to);

}  // namespace vqround
