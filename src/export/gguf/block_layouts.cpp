#include "export/gguf/block_layouts.h"

#include <algorithm>
#include <bit>

#include "base/errors.h"

namespace vqround {
namespace {

using Bytes = std::span<uint8_t>;

constexpr uint16_t half_sign = 0x8000;

void put_half(Bytes field, uint16_t bits) {
  field[0] = bits & 0xff;
  field[1] = bits >> 8;
}

/// Adds `offset` to each number and lays `Bits` of its bits, from `lowest` on, into `field`. ggml fills the low bits
/// of `Run` bytes from `Run` neighbouring numbers, then those bytes' next bits from the next, and so on.
template <size_t Bits, size_t Run, class Number>
void interleave(Bytes field, std::span<const Number> numbers, int offset, int lowest = 0) {
  constexpr size_t per_byte = 8 / Bits;
  for (size_t i = 0; i < numbers.size(); ++i) {
    const int value = ((numbers[i] + offset) >> lowest) & ((1 << Bits) - 1);
    field[i / (Run * per_byte) * Run + i % Run] |= value << (i / Run % per_byte * Bits);
  }
}

// The type holds −1 to 2 and the grid −2 to 1, so the scale's sign and the codes' order are both turned round.
void encode_q2_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale ^ half_sign);
  interleave<2, 1>(block.subspan(2), values.codes, 0);
  for (uint8_t& byte : block.subspan(2)) byte = ~byte;
}

/// Q4_0 has an offset that puts the zero at 8, and IQ4_NL none.
void encode_nibbles(const BlockValues& values, int offset, Bytes block) {
  put_half(block, values.scale);
  interleave<4, 16>(block.subspan(2), values.codes, offset);
}

void put_five_bit_codes(Bytes field, std::span<const uint8_t> codes, int offset) {
  interleave<1, 1>(field, codes, offset, 4);
  interleave<4, 16>(field.subspan(4), codes, offset);
}

void encode_q5_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  put_five_bit_codes(block.subspan(2), values.codes, 16 - values.zero);
}

// This type adds its minimum.
void encode_q5_1(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  put_half(block.subspan(2), values.minimum ^ half_sign);
  put_five_bit_codes(block.subspan(4), values.codes, 0);
}

void encode_q8_0(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  interleave<8, 1>(block.subspan(2), values.codes, -values.zero);
}

void encode_q2_k(const BlockValues& values, Bytes block) {
  for (size_t i = 0; i < 16; ++i) block[i] = values.sub_scales[i] | values.sub_minima[i] << 4;
  interleave<2, 32>(block.subspan(16), values.codes, 0);
  put_half(block.subspan(80), values.scale);
  put_half(block.subspan(82), values.minimum);
}

void encode_q3_k(const BlockValues& values, Bytes block) {
  interleave<1, 32>(block, values.codes, 4 - values.zero, 2);
  interleave<2, 32>(block.subspan(32), values.codes, 4 - values.zero);
  interleave<4, 8>(block.subspan(96), values.sub_scales, 32);
  interleave<2, 4>(block.subspan(104), values.sub_scales, 32, 4);
  put_half(block.subspan(108), values.scale);
}

/// The first 16 bytes of Q4_K and Q5_K. The first four sub-scales and sub-minima take the low six bits of a byte each.
/// The other four have their high bits above those, and their low bits in the last four bytes.
void put_six_bit_scales(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  put_half(block.subspan(2), values.minimum);
  for (size_t i = 0; i < 4; ++i) {
    block[4 + i] = values.sub_scales[i] | (values.sub_scales[i + 4] >> 4) << 6;
    block[8 + i] = values.sub_minima[i] | (values.sub_minima[i + 4] >> 4) << 6;
    block[12 + i] = (values.sub_scales[i + 4] & 15) | (values.sub_minima[i + 4] & 15) << 4;
  }
}

void encode_q4_k(const BlockValues& values, Bytes block) {
  put_six_bit_scales(values, block);
  interleave<4, 32>(block.subspan(16), values.codes, 0);
}

void encode_q5_k(const BlockValues& values, Bytes block) {
  put_six_bit_scales(values, block);
  interleave<1, 32>(block.subspan(16), values.codes, 0, 4);
  interleave<4, 32>(block.subspan(48), values.codes, 0);
}

void encode_q6_k(const BlockValues& values, Bytes block) {
  interleave<4, 64>(block, values.codes, 0);
  interleave<2, 32>(block.subspan(128), values.codes, 0, 4);
  interleave<8, 1>(block.subspan(192), values.sub_scales, 0);
  put_half(block.subspan(208), values.scale);
}

void encode_iq4_xs(const BlockValues& values, Bytes block) {
  put_half(block, values.scale);
  interleave<2, 1>(block.subspan(2), values.sub_scales, 32, 4);
  interleave<4, 1>(block.subspan(4), values.sub_scales, 32);
  interleave<4, 16>(block.subspan(8), values.codes, 0);
}

/// An FP4 number is a sign bit above the rank of its magnitude. Codes rise with the value instead.
template <size_t Run>
void put_fp4(Bytes field, std::span<const uint8_t> codes) {
  constexpr int sign = 8, code_of_zero = 7;
  std::array<uint8_t, 64> numbers = {};
  std::ranges::transform(codes, numbers.begin(), [](int code) {
    return code < code_of_zero ? sign + code_of_zero - code : code - code_of_zero;
  });
  interleave<4, Run, uint8_t>(field, std::span(numbers).first(codes.size()), 0);
}

// The scale is a power of two, of which the block keeps the exponent plus 127.
void encode_mxfp4(const BlockValues& values, Bytes block) {
  const int exponent = values.scale >> 10;
  block[0] = 127 + (exponent > 0 ? exponent - 15 : std::countr_zero(values.scale) - 24);
  put_fp4<16>(block.subspan(1), values.codes);
}

// The matrix's own scale is a tensor beside it.
void encode_nvfp4(const BlockValues& values, Bytes block) {
  interleave<8, 1>(block, values.sub_scales, 0);
  put_fp4<8>(block.subspan(4), values.codes);
}

}  // namespace

void encode_block(GgmlType type, const BlockValues& values, std::span<uint8_t> block) {
  switch (type) {
    case GgmlType::q2_0:
      return encode_q2_0(values, block);
    case GgmlType::q4_0:
      return encode_nibbles(values, 8 - values.zero, block);
    case GgmlType::iq4_nl:
      return encode_nibbles(values, 0, block);
    case GgmlType::q5_0:
      return encode_q5_0(values, block);
    case GgmlType::q5_1:
      return encode_q5_1(values, block);
    case GgmlType::q8_0:
      return encode_q8_0(values, block);
    case GgmlType::q2_k:
      return encode_q2_k(values, block);
    case GgmlType::q3_k:
      return encode_q3_k(values, block);
    case GgmlType::q4_k:
      return encode_q4_k(values, block);
    case GgmlType::q5_k:
      return encode_q5_k(values, block);
    case GgmlType::q6_k:
      return encode_q6_k(values, block);
    case GgmlType::iq4_xs:
      return encode_iq4_xs(values, block);
    case GgmlType::mxfp4:
      return encode_mxfp4(values, block);
    case GgmlType::nvfp4:
      return encode_nvfp4(values, block);
    default:
      fail("vqround does not write blocks of ggml's type {}", static_cast<uint32_t>(type));
  }
}

}  // namespace vqround
