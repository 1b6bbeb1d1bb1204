#pragma once

#include <stdexcept>

namespace vqround {

/// A failure that the caller's input did not cause, such as a full disk.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A file or setting that cannot be used. The message is one line: what, where, and how to mend it.
class InputError : public Error {
 public:
  using Error::Error;
};

}  // namespace vqround
