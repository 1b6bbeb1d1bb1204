#include "files/descriptor.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {

Descriptor::~Descriptor() {
  if (number_ >= 0) close(number_);
}

Descriptor open_input(const std::filesystem::path& file) {
  std::error_code ignored;
  if (is_directory(file, ignored)) refuse("{} is a folder; name a file", quote(file));
  Descriptor input(open(file.c_str(), O_RDONLY | O_CLOEXEC));
  if (input) return input;

  const int error = errno;
  const std::string cause = system_cause();
  check_interrupt();
  if (error == ENOENT && is_symlink(file, ignored)) {
    refuse("{} is a link to a file that does not exist; copy or download the file again", quote(file));
  }
  if (error == ENOENT || error == ENOTDIR) refuse("{} does not exist; check the path", quote(file));
  refuse("cannot read {}: {}; check the path and its permissions", quote(file), cause);
}

std::string system_cause() { return ascii_lower(std::generic_category().message(errno)); }

}  // namespace vqround
