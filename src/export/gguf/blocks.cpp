#include "export/gguf/blocks.h"

#include <algorithm>
#include <array>

#include "base/errors.h"

namespace vqround {
namespace {

using Bytes = std::span<uint8_t>;

void put_half(Bytes field, uint16_t bits) {
  field[0] = bits & 0xff;
  field[1] = bits >> 8;
}

/// Adds `offset` to each code and lays `Bits` of its bits, from `lowest` on, into `field`. ggml fills the low bits
/// of `Run` bytes from `Run` neighbouring weights, then those bytes' next bits from the next, and so on.
template <size_t Bits, size_t Run>
void interleave(Bytes field, std::span<const uint8_t> codes, int offset, int lowest = 0) {
  constexpr size_t per_byte = 8 / Bits;
  for (size_t i = 0; i < codes.size(); ++i) {
    const int value = ((codes[i] + offset) >> lowest) & ((1 << Bits) - 1);
    field[i / (Run * per_byte) * Run + i % Run] |= value << (i / Run % per_byte * Bits);
  }
}

// The type holds −1 to 2 and the grid −2 to 1, so the scale's sign and the codes' order are both turned round.
void encode_q2_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale | 0x8000);
  interleave<2, 1>(block.subspan(2), values.codes, 0);
  for (uint8_t& byte : block.subspan(2)) byte = ~byte;
}

void encode_q4_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  interleave<4, 16>(block.subspan(2), values.codes, 8 - values.zero);
}

void encode_q5_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  interleave<1, 1>(block.subspan(2), values.codes, 16 - values.zero, 4);
  interleave<4, 16>(block.subspan(6), values.codes, 16 - values.zero);
}

void encode_q8_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  interleave<8, 1>(block.subspan(2), values.codes, -values.zero);
}

// The K types multiply the block's scale and minimum by small integers for each part of it.
// With both set to the grid's scale, those integers are 1 and the zero throughout.

void encode_q2_k(const BlockValues& values, Bytes block) {
  std::ranges::fill(block.first(16), 1 | values.zero << 4);
  interleave<2, 32>(block.subspan(16), values.codes, 0);
  put_half(block.subspan(80), values.scale);
  put_half(block.subspan(82), values.scale);
}

void encode_q3_k(const BlockValues& values, Bytes block) {
  interleave<1, 32>(block, values.codes, 4 - values.zero, 2);
  interleave<2, 32>(block.subspan(32), values.codes, 4 - values.zero);
  // Sixteen times 1 + 32: the low four bits of each, then the high two.
  std::ranges::fill(block.subspan(96, 8), 0x11);
  std::ranges::fill(block.subspan(104, 4), 0xaa);
  put_half(block.subspan(108), values.scale);
}

void encode_q4_k(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  put_half(block.subspan(2), values.scale);
  std::ranges::fill(block.subspan(4, 4), 1);
  std::ranges::fill(block.subspan(8, 4), values.zero);
  std::ranges::fill(block.subspan(12, 4), 1 | values.zero << 4);
  interleave<4, 32>(block.subspan(16), values.codes, 0);
}

/// From the fewest bits per weight to the most.
constexpr std::array<BlockType, 7> block_types = {{
    {GgmlType::q2_0, 41, 64, 18, 2, false, encode_q2_0},
    {GgmlType::q2_k, 10, 256, 84, 2, true, encode_q2_k},
    {GgmlType::q3_k, 11, 256, 110, 3, false, encode_q3_k},
    {GgmlType::q4_0, 2, 32, 18, 4, false, encode_q4_0},
    {GgmlType::q4_k, 14, 256, 144, 4, true, encode_q4_k},
    {GgmlType::q5_0, 8, 32, 22, 5, false, encode_q5_0},
    {GgmlType::q8_0, 7, 32, 34, 8, false, encode_q8_0},
}};

bool holds(const BlockType& type, const GridOptions& grid) {
  // With a zero that may be anywhere, code − zero spans twice the codes' range.
  return type.bits >= (type.has_zero || grid.symmetric ? grid.bits : grid.bits + 1);
}

}  // namespace

const BlockType& smallest_block_type(const Scheme& scheme, const MatrixSpec& layer) {
  const int64_t group_size = scheme.group_size(layer);
  for (const BlockType& type : block_types) {
    if (holds(type, scheme.grid) && group_size % type.weights == 0) return type;
  }
  if (layer.inputs % 32 != 0) {
    refuse("gguf cannot hold {}, whose {} inputs are not a multiple of 32: use --format compressed-tensors", layer.name,
           layer.inputs);
  }
  if (group_size % 32 != 0) {
    refuse("gguf cannot hold groups of {} weights: use a --group-size that is a multiple of 32, or another --format",
           group_size);
  }
  refuse("gguf cannot hold an asymmetric grid of {} bits: quantize with --sym, or use another --format",
         scheme.grid.bits);
}

std::vector<uint8_t> encode_blocks(const BlockType& type, std::span<const uint8_t> codes,
                                   std::span<const uint8_t> zeros, std::span<const uint16_t> scales) {
  std::vector<uint8_t> blocks(type.bytes_for(std::ssize(codes)));
  const size_t group_size = codes.size() / scales.size();
  for (size_t first = 0; first < codes.size(); first += type.weights) {
    const size_t group = first / group_size;
    type.encode({codes.subspan(first, type.weights), zeros[group], scales[group]},
                std::span(blocks).subspan(first / type.weights * type.bytes, type.bytes));
  }
  return blocks;
}

}  // namespace vqround
