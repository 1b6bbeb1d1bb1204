#pragma once

#include <cstddef>
#include <filesystem>
#include <memory>
#include <span>

// The pages of a mapped file count as resident memory once they have been touched. Giving them back leaves them to
// the kernel's cache, from which they return on demand.

namespace vqround {

/// Every mapping of a file is listed for as long as it exists.
void list_mapping(std::span<std::byte> bytes);
void unlist_mapping(std::span<std::byte> bytes);

/// Gives back the pages of all mapped files; or of the one that holds `address`, if any does.
void release_pages();
void release_pages(const void* address);

/// Returns to the system what the heap holds of freed memory.
void release_heap();

/// `size` writable bytes that live in a nameless file in `folder`. Throws Error if its disk is full.
std::shared_ptr<std::byte> map_scratch(const std::filesystem::path& folder, size_t size);

}  // namespace vqround
