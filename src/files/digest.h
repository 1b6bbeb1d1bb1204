#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <string>
#include <string_view>

namespace vqround {

/// A 128-bit hash (XXH3) of all that is added, fast enough for every weight of a model. It guards against accidents,
/// not against forgery.
class Digest {
 public:
  Digest();

  /// How the bytes are cut into calls makes no difference.
  Digest& add_bytes(std::span<const std::byte> bytes);
  /// Adds the text with its length, so that neighbours cannot run together.
  Digest& add(std::string_view text);

  static constexpr size_t digits = 32;
  std::string hex() const;

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace vqround
