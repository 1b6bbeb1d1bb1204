#include "base/sizes.h"

#include <gtest/gtest.h>

#include "base/random.h"

namespace vqround {
namespace {

TEST(Sizes, UnitsAreDecimalUnlessTheyHaveAnI) {
  EXPECT_EQ(parse_size("4.1GB"), 4'100'000'000);
  EXPECT_EQ(parse_size(" 3.5 GiB "), 3'758'096'384);
  EXPECT_EQ(parse_size("62m"), 62'000'000);
  for (const char* bad : {"", "4", "GB", "-1GB", "nanGB", "4 bits", "1e30"}) EXPECT_FALSE(parse_size(bad)) << bad;
}

TEST(Sizes, ARoundedSizeIsNeverLessAndAtMostOnePercentMore) {
  Random random(1, "sizes");
  for (int round = 0; round < 1000; ++round) {
    const uint64_t bytes = 1000 + (random.next() >> (20 + round % 40));
    const uint64_t read = parse_size(size_rounded_up(bytes)).value_or(0);
    EXPECT_TRUE(read >= bytes && read <= bytes + bytes / 100) << bytes;
  }
}

}  // namespace
}  // namespace vqround
