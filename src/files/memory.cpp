#include "files/memory.h"

#include <sys/resource.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <optional>
#include <sstream>
#include <string>

namespace vqround {
namespace {

constexpr uint64_t no_memory_limit = std::numeric_limits<int64_t>::max();
constexpr uint64_t kibibyte = 1024;

/// The names that one version of control groups gives to the same things.
struct CgroupFiles {
  const char* mount;
  const char* limit;
  const char* usage;
  const char* active_cache;
  const char* inactive_cache;
};

constexpr CgroupFiles cgroup_v1 = {"sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes",
                                   "total_active_file ", "total_inactive_file "};
constexpr CgroupFiles cgroup_v2 = {"sys/fs/cgroup", "memory.max", "memory.current", "active_file ", "inactive_file "};

/// The number after `key` on the first line of `file` that starts with it.
std::optional<uint64_t> kernel_number(const std::filesystem::path& file, std::string_view key = "") {
  std::ifstream lines(file);
  for (std::string line; std::getline(lines, line);) {
    uint64_t number = 0;
    if (line.starts_with(key) && std::istringstream(line.substr(key.size())) >> number) return number;
  }
  return std::nullopt;
}

uint64_t room_under(uint64_t limit, uint64_t used) { return limit - std::min(limit, used); }

uint64_t room_in_group(const std::filesystem::path& folder, const CgroupFiles& files) {
  const std::optional<uint64_t> limit = kernel_number(folder / files.limit);
  if (!limit) return no_memory_limit;
  const uint64_t cache = kernel_number(folder / "memory.stat", files.active_cache).value_or(0) +
                         kernel_number(folder / "memory.stat", files.inactive_cache).value_or(0);
  return room_under(*limit, room_under(kernel_number(folder / files.usage).value_or(0), cache));
}

/// A group is bound by the limits of all groups above it.
uint64_t room_in_hierarchy(const std::filesystem::path& root, const std::filesystem::path& group,
                           const CgroupFiles& files) {
  std::filesystem::path folder = root / files.mount;
  uint64_t room = room_in_group(folder, files);
  for (const std::filesystem::path& part : group.relative_path()) {
    room = std::min(room, room_in_group(folder /= part, files));
  }
  return room;
}

uint64_t room_in_cgroups(const std::filesystem::path& root) {
  uint64_t room = no_memory_limit;
  std::ifstream lines(root / "proc/self/cgroup");
  for (std::string number, controllers, group;
       std::getline(lines, number, ':') && std::getline(lines, controllers, ':') && std::getline(lines, group);) {
    if (controllers.empty()) room = std::min(room, room_in_hierarchy(root, group, cgroup_v2));
    if (controllers == "memory") room = std::min(room, room_in_hierarchy(root, group, cgroup_v1));
  }
  return room;
}

uint64_t room_in_address_space(const std::filesystem::path& root) {
  rlimit limit = {};
  if (getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return no_memory_limit;
  return room_under(limit.rlim_cur, kernel_number(root / "proc/self/status", "VmSize:").value_or(0) * kibibyte);
}

}  // namespace

uint64_t available_memory(const std::filesystem::path& root) {
  const std::optional<uint64_t> unused = kernel_number(root / "proc/meminfo", "MemAvailable:");
  return std::min({unused ? *unused * kibibyte : no_memory_limit, room_in_cgroups(root), room_in_address_space(root)});
}

uint64_t peak_memory() {
  // getrusage comes second, because its figure starts from the peak of the process that launched this one.
  rusage usage = {};
  getrusage(RUSAGE_SELF, &usage);
  return kernel_number("/proc/self/status", "VmHWM:").value_or(usage.ru_maxrss) * kibibyte;
}

}  // namespace vqround
