#include "base/strings.h"

#include <gtest/gtest.h>

namespace vqround {
namespace {

TEST(Strings, QuotedTextStaysOnOneLineAndCannotDriveTheTerminal) {
  EXPECT_EQ(quote("a\nb\033[2J é"), "'a\\x0ab\\x1b[2J é'");
  EXPECT_LT(quote(std::string(100000, 'x')).size(), 400U);
}

TEST(Strings, NearestWordForgivesATypo) {
  EXPECT_EQ(nearest_word("tune.stpes", {"tune.rate", "tune.steps", "seed"}), "tune.steps");
  EXPECT_EQ(nearest_word("x", {}), "");
}

TEST(Strings, SizesAndDurationsReadAsPeopleWriteThem) {
  EXPECT_EQ(human_bytes(999), "999 B");
  EXPECT_EQ(human_bytes(13'480'000'000), "13.5 GB");
  EXPECT_EQ(human_duration(59.6), "1m00s");
  EXPECT_EQ(human_duration(7800), "2h10m");
}

}  // namespace
}  // namespace vqround
