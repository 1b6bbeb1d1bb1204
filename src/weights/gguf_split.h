#pragma once

#include <filesystem>
#include <string_view>
#include <vector>

#include "weights/gguf.h"

// A model may be split into parts NAME-00001-of-00003.gguf and so on. Each is a GGUF file with some of the tensors and
// the three keys below, and the first has all other keys.

namespace vqround {

constexpr std::string_view split_index_key = "split.no";
constexpr std::string_view split_count_key = "split.count";
constexpr std::string_view split_tensors_key = "split.tensors.count";

/// All the parts that the name of `file` implies, in order; only `file` if it is not named like a part.
std::vector<std::filesystem::path> gguf_parts(const std::filesystem::path& file);

/// Writes `file`, or parts named after it if it would be larger than `limit` bytes, and returns what it wrote.
/// Only a part whose one tensor is larger than the limit exceeds it.
std::vector<std::filesystem::path> write_gguf_parts(const std::filesystem::path& file, const GgufKeys& keys,
                                                    const std::vector<GgufTensor>& tensors, uint64_t limit);

}  // namespace vqround
