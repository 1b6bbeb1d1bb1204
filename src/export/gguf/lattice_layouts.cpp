#include "export/gguf/lattice_layouts.h"

#include "base/errors.h"
#include "kernels/lattice.h"

namespace vqround {
namespace {

/// A block of 256 weights. Every layout is a set of little-endian bit fields, so places are counted in bits.
class LatticeBlock {
 public:
  static constexpr size_t vectors = 32;

  LatticeBlock(GridType type, const BlockValues& values, std::span<uint8_t> bytes) : values_(values), bytes_(bytes) {
    const Lattice& lattice = Lattice::of(type);
    for (size_t i = 0; i < vectors; ++i)
      points_[i] = lattice.locate(values.codes.subspan(i * vector_size, vector_size));
  }

  // Each group of 32 has four indices, and then a word with its signs and its sub-scale.
  void encode_iq2_xxs() const {
    put_scale();
    for (size_t i = 0; i < vectors; ++i) put(2 + i / 4 * 8 + i % 4, 0, 8, points_[i].rows[0]);
    put_sign_words(6, 8);
  }

  void encode_iq2_xs() const {
    put_scale();
    for (size_t i = 0; i < vectors; ++i) put(2 + 2 * i, 0, 16, points_[i].rows[0] | points_[i].signs << 9);
    put_sub_scales(66);
  }

  void encode_iq2_s() const {
    put_scale();
    for (size_t i = 0; i < vectors; ++i) {
      put(2 + i, 0, 8, points_[i].rows[0]);
      put(34 + i, 0, 8, points_[i].signs);
      put(66, 2 * i, 2, points_[i].rows[0] >> 8);
    }
    put_sub_scales(74);
  }

  void encode_iq3_xxs() const {
    put_scale();
    for (size_t i = 0; i < 2 * vectors; ++i) put(2 + i, 0, 8, half_row(i));
    put_sign_words(66, 4);
  }

  void encode_iq3_s() const {
    put_scale();
    for (size_t i = 0; i < 2 * vectors; ++i) {
      put(2 + i, 0, 8, half_row(i));
      put(66, i, 1, half_row(i) >> 8);
    }
    for (size_t i = 0; i < vectors; ++i) put(74 + i, 0, 8, points_[i].signs);
    put_sub_scales(106);
  }

  // Each group of 32 has a word with its indices' high bits, its sub-scale and its shift.
  void encode_iq1_s() const {
    put_scale();
    for (size_t i = 0; i < vectors; ++i) {
      const size_t group = i / 4, word = 34 + 2 * group;
      if (points_[i].is_shifted_down != points_[4 * group].is_shifted_down) fail("a group of IQ1_S has two shifts");
      put(2 + i, 0, 8, points_[i].rows[0]);
      put(word, i % 4 * 3, 3, points_[i].rows[0] >> 8);
      put(word, 12, 4, sub_scale(group) | (points_[i].is_shifted_down ? 8 : 0));
    }
  }

  // Four words hold four sub-scales each, and above those a quarter of the scale.
  void encode_iq1_m() const {
    for (size_t i = 0; i < vectors; ++i) {
      put(i, 0, 8, points_[i].rows[0]);
      put(32, 4 * i, 4, points_[i].rows[0] >> 8 | (points_[i].is_shifted_down ? 8 : 0));
    }
    for (size_t group = 0; group < 16; ++group) put(48 + group / 4 * 2, group % 4 * 3, 3, sub_scale(group));
    for (size_t word = 0; word < 4; ++word) put(48 + 2 * word, 12, 4, values_.scale >> (4 * word));
  }

 private:
  /// Sets the `width` bits that start `bit` bits after `byte` to the lowest ones of `value`.
  void put(size_t byte, size_t bit, int width, int value) const {
    uint32_t rest = (value & ((1U << width) - 1)) << bit % 8;
    for (size_t at = byte + bit / 8; rest != 0; rest >>= 8) bytes_[at++] |= rest & 0xff;
  }

  /// The odd number 2n + 1 is stored as n.
  int sub_scale(size_t group) const { return values_.sub_scales[group] / 2; }
  int half_row(size_t index) const { return points_[index / 2].rows[index % 2]; }

  void put_scale() const { put(0, 0, 16, values_.scale); }
  void put_sub_scales(size_t byte) const {
    for (size_t group = 0; group < values_.sub_scales.size(); ++group) put(byte, 4 * group, 4, sub_scale(group));
  }

  /// A word for each group of 32: seven signs for each vector, from which the eighth follows, and the sub-scale.
  void put_sign_words(size_t byte, size_t stride) const {
    for (size_t i = 0; i < vectors; ++i) put(byte + i / 4 * stride, i % 4 * 7, 7, points_[i].signs);
    for (size_t group = 0; group < 8; ++group) put(byte + group * stride, 28, 4, sub_scale(group));
  }

  const BlockValues& values_;
  std::span<uint8_t> bytes_;
  std::array<LatticePoint, vectors> points_;
};

}  // namespace

void encode_lattice_block(GridType type, const BlockValues& values, std::span<uint8_t> block) {
  const LatticeBlock fields(type, values, block);
  switch (type) {
    case GridType::iq1_s:
      return fields.encode_iq1_s();
    case GridType::iq1_m:
      return fields.encode_iq1_m();
    case GridType::iq2_xxs:
      return fields.encode_iq2_xxs();
    case GridType::iq2_xs:
      return fields.encode_iq2_xs();
    case GridType::iq2_s:
      return fields.encode_iq2_s();
    case GridType::iq3_xxs:
      return fields.encode_iq3_xxs();
    case GridType::iq3_s:
      return fields.encode_iq3_s();
    default:
      fail("vqround does not write blocks of {}", traits_of(type).name);
  }
}

}  // namespace vqround
