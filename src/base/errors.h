#pragma once

#include <utility>

#include "base/strings.h"
#include "vqround/error.h"

namespace vqround {

/// Throws InputError. Say what is wrong, where, and how to mend it, on one line.
template <class... Args>
[[noreturn]] void refuse(fmt::format_string<Args...> pattern, Args&&... arguments) {
  throw InputError(strfmt(pattern, std::forward<Args>(arguments)...));
}

/// Throws Error, for failures that the user's input did not cause.
template <class... Args>
[[noreturn]] void fail(fmt::format_string<Args...> pattern, Args&&... arguments) {
  throw Error(strfmt(pattern, std::forward<Args>(arguments)...));
}

}  // namespace vqround
