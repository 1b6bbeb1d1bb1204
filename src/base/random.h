#pragma once

#include <cstdint>
#include <string_view>
#include <utility>
#include <vector>

namespace vqround {

/// Seeded random numbers (SplitMix64) that are the same on every platform, which those of
/// the standard library's distributions are not.
class Random {
 public:
  /// Each `purpose` has a stream of its own, so that one stage's draws never shift another's.
  explicit Random(uint64_t seed, std::string_view purpose = {}) : state_(seed) {
    for (const char c : purpose) state_ = next() + static_cast<unsigned char>(c);
  }

  uint64_t next() {
    uint64_t bits = state_ += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
  }

  /// In [0, bound), for a positive bound.
  int64_t below(int64_t bound) { return static_cast<int64_t>(next() % static_cast<uint64_t>(bound)); }

  /// In [0, 1).
  double uniform() { return static_cast<double>(next() >> 11) * 0x1p-53; }

  template <class T>
  void shuffle(std::vector<T>& items) {
    for (size_t i = items.size(); i > 1; --i) std::swap(items[i - 1], items[below(i)]);
  }

 private:
  uint64_t state_;
};

}  // namespace vqround
