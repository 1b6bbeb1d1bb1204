#include "files/folder_use.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cerrno>
#include <chrono>
#include <thread>

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {
namespace {

/// A lock on a file that has been removed meanwhile keeps nobody out.
bool is_still_named(const Descriptor& file, const std::filesystem::path& name) {
  struct stat opened = {}, named = {};
  return fstat(file.get(), &opened) == 0 && stat(name.c_str(), &named) == 0 && opened.st_ino == named.st_ino;
}

}  // namespace

Descriptor use_folder(const std::filesystem::path& folder) {
  const std::filesystem::path name = folder / user_lock_name;
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds(20))) {
    check_interrupt();
    std::error_code error;
    create_directories(folder, error);
    if (error) fail("cannot create {}: {}", quote(folder), ascii_lower(error.message()));
    Descriptor file(open(name.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0666));
    if (!file && errno != ENOENT) fail("cannot open the lock {}: {}", quote(name), system_cause());
    if (!file || (flock(file.get(), LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK)) continue;
    if (!is_still_named(file, name)) continue;
    futimens(file.get(), nullptr);
    return file;
  }
}

IdleFolder::IdleFolder(const std::filesystem::path& folder, bool to_clear) {
  const auto take = [&](Descriptor& file, const std::filesystem::path& name) {
    file = Descriptor(open(name.c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW | (to_clear ? O_CREAT : 0), 0666));
    if (!file) return errno == ENOENT && !to_clear ? State::idle : State::unknown;
    if (flock(file.get(), LOCK_EX | LOCK_NB) != 0) return errno == EWOULDBLOCK ? State::in_use : State::unknown;
    return is_still_named(file, name) ? State::idle : State::in_use;
  };
  state_ = take(users_, folder / user_lock_name);
  // Runs of release 0.2.1 hold only this one.
  if (state_ == State::idle) state_ = take(writer_, folder / writer_lock_name);
}

}  // namespace vqround
