#include "weights/gguf_split.h"

#include <algorithm>
#include <charconv>

#include "base/errors.h"

namespace vqround {
namespace {

std::string part_suffix(int64_t index, int64_t count) { return strfmt("-{:05}-of-{:05}", index + 1, count); }

std::filesystem::path part_path(const std::filesystem::path& whole, int64_t index, int64_t count) {
  return whole.parent_path() / (whole.stem().native() + part_suffix(index, count) + whole.extension().native());
}

GgufKeys part_keys(const GgufKeys& keys, size_t index, size_t count, size_t tensors) {
  GgufKeys own = index == 0 ? keys : GgufKeys();
  own.emplace_back(split_index_key, static_cast<uint16_t>(index));
  own.emplace_back(split_count_key, static_cast<uint16_t>(count));
  own.emplace_back(split_tensors_key, static_cast<int32_t>(tensors));
  return own;
}

/// Fills one part after another.
std::vector<std::vector<GgufTensor>> share_out(const GgufKeys& keys, const std::vector<GgufTensor>& tensors,
                                               uint64_t limit) {
  std::vector<std::vector<GgufTensor>> parts(1);
  uint64_t bytes = gguf_size(part_keys(keys, 0, 0, 0), {});
  for (const GgufTensor& tensor : tensors) {
    const uint64_t at_most = gguf_size({}, {tensor});
    if (bytes + at_most > limit) {
      parts.emplace_back();
      bytes = gguf_size(part_keys(keys, 1, 0, 0), {});
    }
    parts.back().push_back(tensor);
    bytes += at_most;
  }
  return parts;
}

}  // namespace

std::vector<std::filesystem::path> gguf_parts(const std::filesystem::path& file) {
  constexpr size_t digits = 5;
  const std::string stem = file.stem();
  const size_t suffix = part_suffix(0, 1).size();
  if (stem.size() < suffix) return {file};
  int64_t count = 0;
  std::from_chars(&stem[stem.size() - digits], stem.data() + stem.size(), count);

  const auto whole = file.parent_path() / (stem.substr(0, stem.size() - suffix) + file.extension().native());
  std::vector<std::filesystem::path> parts(std::max<int64_t>(count, 0));
  for (int64_t index = 0; index < count; ++index) parts[index] = part_path(whole, index, count);
  return std::ranges::count(parts, file) > 0 ? parts : std::vector{file};
}

std::vector<std::filesystem::path> write_gguf_parts(const std::filesystem::path& file, const GgufKeys& keys,
                                                    const std::vector<GgufTensor>& tensors, uint64_t limit) {
  if (gguf_size(keys, tensors) <= limit) {
    write_gguf(file, keys, tensors);
    return {file};
  }
  const std::vector<std::vector<GgufTensor>> parts = share_out(keys, tensors, limit);
  if (parts.size() > UINT16_MAX) fail("a GGUF model cannot have {} parts", parts.size());
  std::vector<std::filesystem::path> files;
  for (size_t index = 0; index < parts.size(); ++index) {
    files.push_back(part_path(file, static_cast<int64_t>(index), std::ssize(parts)));
    write_gguf(files.back(), part_keys(keys, index, parts.size(), tensors.size()), parts[index]);
  }
  return files;
}

}  // namespace vqround
