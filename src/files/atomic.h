#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

#include "files/file_lock.h"

namespace vqround {

/// An output that appears whole or not at all. It is made in a hidden folder beside its destination, which is
/// removed on destruction or, after a kill, by the next StagedOutput in the same parent folder.
class StagedOutput {
 public:
  enum class Kind { folder, file };

  /// Refuses what check_destination refuses, and creates the destination's parents.
  StagedOutput(const std::filesystem::path& destination, bool replace, Kind kind = Kind::folder);
  ~StagedOutput();
  StagedOutput(const StagedOutput&) = delete;
  StagedOutput& operator=(const StagedOutput&) = delete;

  /// The empty folder to fill, or the name of the file to write.
  const std::filesystem::path& path() const { return path_; }

  /// Moves path() to the destination by one rename. Without `replace`, refuses if another run got there first,
  /// and leaves that run's output as it is.
  void commit();

 private:
  std::filesystem::path destination_;
  bool replace_;
  Kind kind_;
  std::filesystem::path staging_;
  std::filesystem::path path_;
  std::optional<FileLock> lock_;  ///< Tells other runs that `staging_` is in use.
};

/// Refuses a destination that a StagedOutput could not commit to: one that exists (unless it is an empty folder, or
/// `replace` is set), is of the other kind, is a mount point or the current folder, or cannot be written.
/// A link stands for its target.
void check_destination(const std::filesystem::path& destination, bool replace,
                       StagedOutput::Kind kind = StagedOutput::Kind::folder);

/// Refuses unless `path`, which need not exist yet, could be created or written into. Leaves nothing behind.
void check_writable(const std::filesystem::path& path);

/// Whether `inner` is `outer` or lies in it, once links are resolved. Neither need exist yet.
bool lies_within(const std::filesystem::path& inner, const std::filesystem::path& outer);

/// Whether two paths, which need not exist yet, are on one file system.
bool share_disk(const std::filesystem::path& one, const std::filesystem::path& other);

/// The bytes that this user may still write to the file system of `path`, which need not exist yet.
uint64_t free_disk(const std::filesystem::path& path);

}  // namespace vqround
