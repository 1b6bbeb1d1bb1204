#include "files/atomic.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <limits>

#include "base/errors.h"

namespace vqround {
namespace {

namespace fs = std::filesystem;

// A staging folder holds its lock, the new output, and for a moment the output that is replaced.
constexpr std::string_view staging_prefix = ".vqround-staging-";
constexpr std::string_view lock_name = "lock";
constexpr std::string_view new_name = "new";
constexpr std::string_view old_name = "old";

/// Absolute, with links resolved and no final slash.
fs::path resolved(const fs::path& path) {
  if (path.empty()) refuse("an output path is empty; name a file or folder");
  std::error_code error;
  const fs::path full = weakly_canonical(absolute(path), error);
  if (error) refuse("cannot write {}: {}; choose another path", quote(path), ascii_lower(error.message()));
  return full.has_filename() ? full : full.parent_path();
}

fs::path nearest_existing(fs::path path) {
  std::error_code ignored;
  while (!exists(symlink_status(path, ignored)) && path.has_relative_path()) path = path.parent_path();
  return path;
}

/// Sets errno and returns nothing on failure.
std::optional<fs::path> make_staging(const fs::path& parent) {
  std::string pattern = (parent / staging_prefix).string() + "XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) return std::nullopt;
  return pattern;
}

/// Refuses, in the name of `path`, unless something can be created in `folder`.
void probe_folder(const fs::path& folder, const fs::path& path) {
  const std::optional<fs::path> probe = make_staging(folder);
  if (!probe) {
    const std::string cause = system_cause();
    refuse("cannot write {}, because of {}: {}; choose another path", quote(path), quote(folder), cause);
  }
  rmdir(probe->c_str());
}

/// The lock goes last, so that a removal that is killed can be taken up again.
void remove_staging(const fs::path& staging) {
  std::error_code ignored;
  for (fs::directory_iterator entry(staging, ignored), end; entry != end; entry.increment(ignored)) {
    if (entry->path().filename() != lock_name) remove_all(entry->path(), ignored);
  }
  remove(staging / lock_name, ignored);
  rmdir(staging.c_str());
}

void remove_stale_staging(const fs::path& parent) {
  std::error_code error;
  for (fs::directory_iterator entry(parent, error); !error && entry != fs::directory_iterator();
       entry.increment(error)) {
    const fs::path& staging = entry->path();
    std::error_code ignored;
    if (!staging.filename().native().starts_with(staging_prefix) || entry->is_symlink(ignored)) continue;
    Descriptor lock_file(open((staging / lock_name).c_str(), O_RDWR | O_CLOEXEC));
    if (!lock_file) {
      rmdir(staging.c_str());
      continue;
    }
    const FileLock lock(std::move(lock_file));
    if (lock.try_lock() == FileLock::Outcome::locked) remove_staging(staging);
  }
}

bool is_mount_point(const fs::path& path) {
  struct statx facts = {};
  return statx(AT_FDCWD, path.c_str(), 0, 0, &facts) == 0 && (facts.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
}

/// Makes a folder's entries survive a power cut, where the file system allows it.
void sync_entries(const fs::path& folder) {
  const Descriptor entries(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (entries) fsync(entries.get());
}

// The moves below return false and set errno on failure. Network file systems lack renameat2's flags.

bool move_with(unsigned flags, const fs::path& from, const fs::path& to) {
  return renameat2(AT_FDCWD, from.c_str(), AT_FDCWD, to.c_str(), flags) == 0;
}

bool move_new_file(const fs::path& from, const fs::path& to) {
  if (move_with(RENAME_NOREPLACE, from, to) || link(from.c_str(), to.c_str()) == 0) return true;
  return errno != EEXIST && move_with(0, from, to);
}

bool replace_folder(const fs::path& from, const fs::path& to, const fs::path& aside) {
  if (move_with(0, from, to) || move_with(RENAME_EXCHANGE, from, to)) return true;
  if (!move_with(0, to, aside)) return false;
  if (move_with(0, from, to)) return true;
  const int error = errno;
  move_with(0, aside, to);
  errno = error;
  return false;
}

}  // namespace

StagedOutput::StagedOutput(const fs::path& destination, bool replace, Kind kind)
    : destination_(resolved(destination)), replace_(replace), kind_(kind) {
  check_destination(destination, replace, kind);
  const fs::path parent = destination_.parent_path();
  std::error_code ignored;
  create_directories(parent, ignored);
  remove_stale_staging(parent);

  // Until it is locked, a new folder looks stale to other runs and may vanish.
  do {
    const std::optional<fs::path> staging = make_staging(parent);
    if (!staging) fail("cannot write in {}: {}", quote(parent), system_cause());
    staging_ = *staging;
    Descriptor lock_file(open((staging_ / lock_name).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
    if (!lock_file && errno != ENOENT) fail("cannot write in {}: {}", quote(parent), system_cause());
    lock_.emplace(std::move(lock_file)).lock();
  } while (!exists(staging_ / lock_name, ignored));

  path_ = staging_ / new_name;
  if (kind == Kind::folder && mkdir(path_.c_str(), 0777) != 0) {
    const std::string cause = system_cause();
    remove_staging(staging_);
    fail("cannot write in {}: {}", quote(parent), cause);
  }
}

StagedOutput::~StagedOutput() {
  remove_staging(staging_);
  // NFS keeps a removed file in its folder for as long as the file is open.
  lock_.reset();
  rmdir(staging_.c_str());
}

void StagedOutput::commit() {
  sync_entries(path_);
  bool moved = false;
  if (kind_ == Kind::folder && replace_) {
    moved = replace_folder(path_, destination_, staging_ / old_name);
  } else if (kind_ == Kind::file && !replace_) {
    moved = move_new_file(path_, destination_);
  } else {
    // A plain rename replaces any file, but a folder only if it is empty.
    moved = move_with(0, path_, destination_);
  }
  if (!moved && (errno == EEXIST || errno == ENOTEMPTY)) {
    refuse("{} was written by another run meanwhile; choose another path", quote(destination_));
  }
  if (!moved) fail("cannot move the output to {}: {}", quote(destination_), system_cause());
  sync_entries(destination_.parent_path());
}

void check_destination(const fs::path& destination, bool replace, StagedOutput::Kind kind) {
  const fs::path target = resolved(destination);
  std::error_code ignored;
  if (exists(symlink_status(target, ignored))) {
    const bool folder = kind == StagedOutput::Kind::folder;
    if (folder ? !is_directory(target, ignored) : !is_regular_file(target, ignored)) {
      refuse("{} exists and is not {}; choose another path", quote(destination), folder ? "a folder" : "a plain file");
    }
    if (!replace && !(folder && fs::is_empty(target, ignored))) {
      refuse("{} already exists; choose another path, or remove it", quote(destination));
    }
    if (is_mount_point(target) || equivalent(target, ".", ignored)) {
      refuse("{} is a mount point or the current folder, and cannot be replaced in one step; name a path inside it",
             quote(destination));
    }
  }
  probe_folder(nearest_existing(target.parent_path()), destination);
}

void check_writable(const fs::path& path) {
  const fs::path target = resolved(path);
  std::error_code ignored;
  probe_folder(is_regular_file(target, ignored) ? target.parent_path() : nearest_existing(target), path);
}

bool lies_within(const fs::path& inner, const fs::path& outer) {
  const fs::path whole = resolved(outer);
  std::error_code missing;
  for (fs::path path = resolved(inner);; path = path.parent_path()) {
    if (path == whole || equivalent(path, whole, missing)) return true;
    if (!path.has_relative_path()) return false;
  }
}

bool share_disk(const fs::path& one, const fs::path& other) {
  const auto disk_of = [](const fs::path& path) {
    struct stat facts = {};
    stat(nearest_existing(resolved(path)).c_str(), &facts);
    return facts.st_dev;
  };
  return disk_of(one) == disk_of(other);
}

uint64_t free_disk(const fs::path& path) {
  std::error_code error;
  const fs::space_info disk = space(nearest_existing(resolved(path)), error);
  // Some user-space file systems report no size at all, which must not read as a full disk.
  return error || disk.capacity == 0 ? std::numeric_limits<int64_t>::max() : disk.available;
}

}  // namespace vqround
