#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace vqround {

/// What pack_floats() makes of an activation, with a margin. Values of all magnitudes at once would take up to 4.
constexpr double packed_float_bytes = 3.5;

/// Compresses without loss. A float's top byte holds its sign and most of its exponent, and takes few values in a
/// layer's activations, so it goes through zstd. The other three are noise, and stay as they are.
std::vector<std::byte> pack_floats(std::span<const float> values);

/// Throws Error unless `packed` holds as many as `values` has room for.
void unpack_floats(std::span<const std::byte> packed, std::span<float> values);

}  // namespace vqround
