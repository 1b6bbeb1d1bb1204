#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <string_view>

#include "files/descriptor.h"

namespace vqround {

/// Runs a function in a child process, so that input which makes it loop, grow or crash ends only that process.
///
/// The child has 1 GB of memory beyond what it inherits. It starts with 2 s of CPU time, and each request adds 50 ms
/// and 2 s a megabyte, of which it can save up 2 s. An answer may have 1 MB and 4 times the bytes of its request.
class ConfinedFunction {
 public:
  enum class Outcome : char { done, threw, too_slow, too_large, crashed };

  struct Answer {
    Outcome outcome = Outcome::done;
    std::string text;  ///< The result, or the message of the exception.
  };

  /// The child is a fork of a process that may have other threads, so `function` must take no lock but malloc's.
  explicit ConfinedFunction(const std::function<std::string(const std::string&)>& function);
  ~ConfinedFunction();
  ConfinedFunction(const ConfinedFunction&) = delete;
  ConfinedFunction& operator=(const ConfinedFunction&) = delete;

  /// After an outcome of `too_slow` or `crashed`, the child is gone and every call ends as `crashed`.
  Answer operator()(std::string_view request);

 private:
  /// Returns the child's status, as waitpid() gives it.
  int end_child();

  Descriptor socket_;
  pid_t child_ = 0;
};

}  // namespace vqround
