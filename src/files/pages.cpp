#include "files/pages.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>
#include <map>
#include <mutex>

#include "base/errors.h"
#include "files/descriptor.h"

namespace vqround {
namespace {

struct Mappings {
  std::mutex mutex;
  std::map<std::byte*, size_t, std::less<>> sizes;
};

/// Never destroyed: a file in static storage may be unmapped later.
Mappings& mappings() {
  static auto* const all = new Mappings();
  return *all;
}

}  // namespace

void list_mapping(std::span<std::byte> bytes) {
  const std::scoped_lock lock(mappings().mutex);
  mappings().sizes[bytes.data()] = bytes.size();
}

void unlist_mapping(std::span<std::byte> bytes) {
  const std::scoped_lock lock(mappings().mutex);
  mappings().sizes.erase(bytes.data());
}

void release_pages() {
  const std::scoped_lock lock(mappings().mutex);
  for (const auto& [start, size] : mappings().sizes) madvise(start, size, MADV_DONTNEED);
}

void release_pages(const void* address) {
  const auto* byte = static_cast<const std::byte*>(address);
  const std::scoped_lock lock(mappings().mutex);
  const auto after = mappings().sizes.upper_bound(byte);
  if (after == mappings().sizes.begin()) return;
  const auto& [start, size] = *std::prev(after);
  if (byte < start + size) madvise(start, size, MADV_DONTNEED);
}

void release_heap() { malloc_trim(0); }

std::shared_ptr<std::byte> map_scratch(const std::filesystem::path& folder, size_t size) {
  std::string name = (folder / "spill-XXXXXX").string();
  const Descriptor file(mkostemp(name.data(), O_CLOEXEC));
  if (!file) fail("cannot write in {}: {}", quote(folder), system_cause());
  unlink(name.c_str());
  // Taking the blocks now turns a full disk into an error instead of a SIGBUS.
  errno = posix_fallocate(file.get(), 0, static_cast<off_t>(size));
  void* start = errno == 0 ? mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0) : MAP_FAILED;
  if (start == MAP_FAILED) {
    const std::string cause = system_cause();
    fail("cannot spill {} to {}: {}; free some space and run the command again", human_bytes(size), quote(folder),
         cause);
  }
  list_mapping({static_cast<std::byte*>(start), size});
  return {static_cast<std::byte*>(start), [size](std::byte* bytes) {
            unlist_mapping({bytes, size});
            munmap(bytes, size);
          }};
}

}  // namespace vqround
