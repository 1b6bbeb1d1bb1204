#pragma once

#include <set>

#include "model/spec/rope.h"
#include "weights/gguf_reader.h"

namespace vqround {

/// A GGUF file as a family reads it. It remembers which tensors have been taken, so that none is silently left out.
class GgufSource {
 public:
  /// Throws InputError if the file names no architecture.
  explicit GgufSource(GgufFile file);

  const std::filesystem::path& path() const { return file_.keys.file(); }
  const std::string& architecture() const { return architecture_; }
  /// The architecture's keys, without its name in front.
  const JsonFields& keys() const { return keys_; }
  /// The size under `key`, which is one for all blocks or a list with one for each. That may be 0.
  int64_t block_size(std::string_view key, int64_t block, std::optional<int64_t> fallback = {}) const;

  bool has(const std::string& tensor) const { return file_.tensors.contains(tensor); }
  /// The number of rows of a tensor. Throws InputError if it is missing.
  int64_t rows(const std::string& tensor) const { return find(tensor).shape.front(); }
  /// Throws InputError unless the tensor is there, has this shape, and can be decoded.
  const GgufStored& take(const std::string& tensor, const std::vector<int64_t>& shape);
  /// The same for a tensor of 32-bit integers.
  const GgufStored& take_integers(const std::string& tensor, const std::vector<int64_t>& shape);
  /// How many blocks the model has before those of its draft head, whose tensors are then ignored.
  int64_t blocks_without_draft();
  /// The values of a vector of `count` positive numbers, or nothing if the file lacks it.
  std::vector<float> take_factors(const std::string& tensor, int64_t count);
  /// Allows tensors whose names start with `prefix`, which do not change the model's outputs.
  void ignore(const std::string& prefix);
  /// Throws InputError if a tensor has been neither taken nor ignored.
  void check_all_taken() const;

 private:
  const GgufStored& find(const std::string& tensor) const;
  const GgufStored& take_any(const std::string& tensor, const std::vector<int64_t>& shape);

  GgufFile file_;
  std::string architecture_;
  std::shared_ptr<const Json> json_;
  JsonFields keys_;
  std::set<std::string> taken_;
};

/// The rotary positions that llama.cpp gives heads of `head_size`: the inverse of GgufSpec::set_rope().
Rope read_gguf_rope(GgufSource& gguf, int64_t head_size);

}  // namespace vqround
