#pragma once

#include <filesystem>
#include <string_view>

#include "files/descriptor.h"

// How runs that share a work directory, and the command that clears it, keep out of each other's way.

namespace vqround {

/// The lock in a stage's folder that one run holds while it writes there.
constexpr std::string_view writer_lock_name = "lock";
/// The lock that all runs share which rely on the folder. Its time of change is when one last began to.
constexpr std::string_view user_lock_name = "users";

/// Creates `folder` if need be, and marks it as in use for as long as the result lives. Waits while it is being
/// cleared.
Descriptor use_folder(const std::filesystem::path& folder);

/// Keeps runs out of a folder for as long as it lives, if none is using it.
class IdleFolder {
 public:
  enum class State { idle, in_use, unknown };

  /// With `to_clear` it may create the lock files. Without, it writes nothing and is good only for asking the state.
  IdleFolder(const std::filesystem::path& folder, bool to_clear);

  /// Unknown on a file system without locks, or without the right to open them.
  State state() const { return state_; }

 private:
  Descriptor users_, writer_;
  State state_ = State::idle;
};

}  // namespace vqround
