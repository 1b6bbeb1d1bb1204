#pragma once

#include <filesystem>

#include "files/descriptor.h"

namespace vqround {

/// An advisory lock (flock) that ends with this object or with the process, however that ends.
class FileLock {
 public:
  enum class Outcome { locked, busy, unsupported };

  /// Creates `file` if need be. Throws Error if it cannot be opened.
  explicit FileLock(const std::filesystem::path& file);
  /// For a file that is open for writing.
  explicit FileLock(Descriptor file) : file_(std::move(file)) {}

  Outcome try_lock() const;
  /// Waits until the lock is taken, or returns at once on a file system without locks. Can be interrupted.
  void lock() const;

 private:
  Descriptor file_;
};

}  // namespace vqround
