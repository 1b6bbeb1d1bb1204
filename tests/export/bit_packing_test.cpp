#include "export/bit_packing.h"

#include <gmock/gmock.h>

#include <vector>

#include "base/random.h"

namespace vqround {
namespace {

using testing::ElementsAre;

std::vector<uint32_t> packed(const std::vector<uint8_t>& values, int bits) {
  std::vector<uint32_t> words(packed_words(std::ssize(values), bits), 0xdeadbeef);
  pack_bits(values, bits, words);
  return words;
}

std::vector<uint8_t> counting(size_t count, int period) {
  std::vector<uint8_t> values(count);
  for (size_t i = 0; i < count; ++i) values[i] = i % period;
  return values;
}

/// Reads a value one bit at a time, as the formats define it.
int value_at(const std::vector<uint32_t>& words, int bits, size_t index) {
  int value = 0;
  for (int bit = 0; bit < bits; ++bit) {
    const size_t position = index * bits + bit;
    value |= static_cast<int>(words.at(position / 32) >> position % 32 & 1) << bit;
  }
  return value;
}

TEST(BitPacking, GivesTheWordsThatLoadersExpect) {
  EXPECT_THAT(packed(counting(8, 8), 4), ElementsAre(0x76543210));
  EXPECT_THAT(packed(counting(16, 4), 2), ElementsAre(0xE4E4E4E4));
  EXPECT_THAT(packed(counting(32, 8), 3), ElementsAre(0x88FAC688, 0xC688FAC6, 0xFAC688FA));
  EXPECT_THAT(packed(std::vector<uint8_t>(32, 3), 3), ElementsAre(0xDB6DB6DB, 0xB6DB6DB6, 0x6DB6DB6D));
  EXPECT_THAT(packed(std::vector<uint8_t>(32, 4), 3), ElementsAre(0x24924924, 0x49249249, 0x92492492));
}

TEST(BitPacking, ThreeBitValuesStraddleWords) {
  std::vector<uint8_t> values(32);
  values[10] = values[21] = 7;
  const std::vector<uint32_t> words = packed(values, 3);
  EXPECT_THAT(words, ElementsAre(0xC0000000, 0x80000001, 0x00000003));
  for (size_t i = 0; i < values.size(); ++i) EXPECT_EQ(value_at(words, 3, i), values[i]) << i;
}

TEST(BitPacking, AnyRowIsReadBackAndPaddedWithZeros) {
  Random random(1);
  for (const int bits : {2, 3, 4, 8}) {
    for (size_t count = 1; count <= 70; ++count) {
      std::vector<uint8_t> values(count);
      for (uint8_t& value : values) value = random.below(1 << bits);
      const std::vector<uint32_t> words = packed(values, bits);
      for (size_t i = 0; i < count; ++i) ASSERT_EQ(value_at(words, bits, i), values[i]);
      for (size_t bit = count * bits; bit < 32 * words.size(); ++bit) ASSERT_EQ(value_at(words, 1, bit), 0);

      std::vector<uint8_t> unpacked(count);
      unpack_bits(words, bits, unpacked);
      ASSERT_EQ(unpacked, values) << count << " values of " << bits << " bits";
    }
  }
}

}  // namespace
}  // namespace vqround
