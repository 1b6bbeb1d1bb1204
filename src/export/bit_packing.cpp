#include "export/bit_packing.h"

namespace vqround {

void pack_bits(std::span<const uint8_t> values, int bits, std::span<uint32_t> words) {
  auto word = words.begin();
  uint64_t pending = 0;
  int pending_bits = 0;
  for (const uint64_t value : values) {
    pending |= value << pending_bits;
    pending_bits += bits;
    if (pending_bits >= 32) {
      *word++ = static_cast<uint32_t>(pending);
      pending >>= 32;
      pending_bits -= 32;
    }
  }
  if (pending_bits > 0) *word = static_cast<uint32_t>(pending);
}

void unpack_bits(std::span<const uint32_t> words, int bits, std::span<uint8_t> values) {
  auto word = words.begin();
  uint64_t pending = 0;
  int pending_bits = 0;
  for (uint8_t& value : values) {
    if (pending_bits < bits) {
      pending |= uint64_t{*word++} << pending_bits;
      pending_bits += 32;
    }
    value = static_cast<uint8_t>(pending & ((1U << bits) - 1));
    pending >>= bits;
    pending_bits -= bits;
  }
}

}  // namespace vqround
