#include "files/file_lock.h"

#include <fcntl.h>
#include <sys/file.h>

#include <cerrno>
#include <chrono>
#include <thread>

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {

FileLock::FileLock(const std::filesystem::path& file) : file_(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666)) {
  if (!file_) fail("cannot open the lock {}: {}", quote(file), system_cause());
}

FileLock::Outcome FileLock::try_lock() const {
  if (flock(file_.get(), LOCK_EX | LOCK_NB) == 0) return Outcome::locked;
  return errno == EWOULDBLOCK ? Outcome::busy : Outcome::unsupported;
}

void FileLock::lock() const {
  while (try_lock() == Outcome::busy) {
    check_interrupt();
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
}

}  // namespace vqround
