#include <gmock/gmock.h>

#include "export/gguf/blocks.h"

namespace vqround {
namespace {

const BlockType& type_for(const GridOptions& grid, int64_t inputs = 512) {
  return smallest_block_type({Format::gguf, grid}, {{}, "layer", 32, inputs});
}

TEST(GgufBlocks, EachGridTakesTheSmallestTypeThatHoldsIt) {
  using enum GgmlType;
  struct Row {
    int64_t bits;
    bool symmetric;
    GgmlType at_32, at_64, at_256;
  };
  for (const Row& row :
       {Row{2, true, q4_0, q2_0, q2_0}, Row{2, false, q4_0, q4_0, q2_k}, Row{3, true, q4_0, q4_0, q3_k},
        Row{3, false, q4_0, q4_0, q4_0}, Row{4, true, q4_0, q4_0, q4_0}, Row{4, false, q5_0, q5_0, q4_k},
        Row{8, true, q8_0, q8_0, q8_0}}) {
    SCOPED_TRACE(testing::Message() << row.bits << " bits, symmetric " << row.symmetric);
    EXPECT_EQ(type_for({row.bits, 32, row.symmetric}).id, row.at_32);
    EXPECT_EQ(type_for({row.bits, 64, row.symmetric}).id, row.at_64);
    EXPECT_EQ(type_for({row.bits, 256, row.symmetric}).id, row.at_256);
    EXPECT_EQ(type_for({row.bits, 0, row.symmetric}).id, row.at_256);
    EXPECT_EQ(type_for({row.bits, 0, row.symmetric}, 576).id, row.at_64);
  }
}

// The gguf package decodes the other types in tests/interop, but lacks this one.
TEST(GgufBlocks, TwoBitSymmetricBlocksNegateTheScaleAndReverseTheCodes) {
  std::vector<uint8_t> codes(128, 2);
  codes[0] = 0, codes[1] = 1, codes[3] = 3, codes[127] = 0;
  const std::vector<uint8_t> zeros = {2, 2};
  const std::vector<uint16_t> scales = {0x3c00, 0x0001};

  std::vector<uint8_t> expected(36, 0b01'01'01'01);
  expected[0] = 0x00, expected[1] = 0xbc, expected[2] = 0b00'01'10'11;
  expected[18] = 0x01, expected[19] = 0x80, expected[35] = 0b11'01'01'01;
  EXPECT_EQ(encode_blocks(type_for({2, 64, true}), codes, zeros, scales), expected);
}

}  // namespace
}  // namespace vqround
