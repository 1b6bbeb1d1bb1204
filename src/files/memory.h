#pragma once

#include <cstdint>
#include <filesystem>

namespace vqround {

/// The bytes that this process can still allocate without swapping or being killed: the least of what the kernel
/// calls available, what its control groups (version 1 or 2) leave, and what its address-space limit leaves.
/// Cached files count as free. `root` is the folder that holds proc/ and sys/.
uint64_t available_memory(const std::filesystem::path& root = "/");

/// The most bytes that this process has had resident, the touched pages of mapped files included.
uint64_t peak_memory();

}  // namespace vqround
