#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <variant>
#include <vector>

#include "files/file.h"

namespace vqround {

/// A value of any type as another file holds it: from the number of its type on.
struct GgufBytes {
  std::string bytes;
  bool operator==(const GgufBytes&) const = default;
};

using GgufValue = std::variant<uint32_t, float, bool, std::string, std::vector<int32_t>, std::vector<float>,
                               std::vector<std::string>, int32_t, uint16_t, uint64_t, int64_t, std::vector<bool>,
                               std::vector<uint32_t>, std::vector<uint64_t>, GgufBytes>;
using GgufKeys = std::vector<std::pair<std::string, GgufValue>>;

/// ggml's numbers for its element and block types.
enum class GgmlType : uint32_t {
  f32 = 0,
  f16 = 1,
  q4_0 = 2,
  q5_0 = 6,
  q5_1 = 7,
  q8_0 = 8,
  q2_k = 10,
  q3_k = 11,
  q4_k = 12,
  q5_k = 13,
  q6_k = 14,
  iq2_xxs = 16,
  iq2_xs = 17,
  iq3_xxs = 18,
  iq1_s = 19,
  iq4_nl = 20,
  iq3_s = 21,
  iq2_s = 22,
  iq4_xs = 23,
  i32 = 26,
  iq1_m = 29,
  bf16 = 30,
  mxfp4 = 39,
  nvfp4 = 40,
  q2_0 = 42,
};

/// A tensor whose bytes are made only when its turn comes.
struct GgufTensor {
  std::string name;
  GgmlType type = GgmlType::f32;
  std::vector<int64_t> shape;  ///< Rows first, as everywhere else in vqround.
  uint64_t bytes = 0;
  std::function<void(FileWriter&)> write;
};

/// Writes version 3 of the format, in the order given. Throws Error if a tensor writes a wrong size.
void write_gguf(const std::filesystem::path& file, const GgufKeys& keys, const std::vector<GgufTensor>& tensors);

/// The bytes that write_gguf() writes.
uint64_t gguf_size(const GgufKeys& keys, const std::vector<GgufTensor>& tensors);

}  // namespace vqround
