#pragma once

#include <cstdint>
#include <span>

namespace vqround {

// The packing that compressed-tensors and GPTQ share. Value i takes bits i × `bits` onwards of a stream that starts
// at the lowest bit of the first word, so 3-bit values straddle words. `words` has packed_words(values.size(), bits).

constexpr int64_t packed_words(int64_t values, int64_t bits) { return (values * bits + 31) / 32; }

/// `values` must be below 2^`bits`. The rest of the last word is zero.
void pack_bits(std::span<const uint8_t> values, int bits, std::span<uint32_t> words);

void unpack_bits(std::span<const uint32_t> words, int bits, std::span<uint8_t> values);

}  // namespace vqround
