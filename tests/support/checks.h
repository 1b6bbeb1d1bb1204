#pragma once

#include <gmock/gmock.h>

#include <cstdint>
#include <filesystem>
#include <set>
#include <string>
#include <string_view>

#include "base/random.h"
#include "files/file.h"
#include "support/files.h"

namespace vqround {

/// Matches a message of one line that holds all of `parts`.
template <class... Parts>
auto says(const Parts&... parts) {
  return testing::AllOf(testing::Not(testing::HasSubstr("\n")), testing::HasSubstr(parts)...);
}

inline std::string content_of(const std::filesystem::path& file) { return read_bytes(file, SIZE_MAX); }

inline std::set<std::string> names_in(const std::filesystem::path& folder) {
  std::set<std::string> names;
  for (const auto& entry : std::filesystem::directory_iterator(folder)) names.insert(entry.path().filename());
  return names;
}

/// `number` as `size` little-endian bytes.
inline std::string packed(uint64_t number, size_t size) {
  std::string bytes;
  for (; bytes.size() < size; number >>= 8) bytes += static_cast<char>(number);
  return bytes;
}

inline std::string random_bytes(Random& random, size_t size) {
  std::string bytes;
  while (bytes.size() < size) bytes += static_cast<char>(random.next());
  return bytes;
}

inline std::string repeated(std::string_view text, size_t times) {
  std::string result;
  while (times-- > 0) result += text;
  return result;
}

}  // namespace vqround
