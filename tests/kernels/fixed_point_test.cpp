#include "kernels/fixed_point.h"

#include "kernels/random_weights.h"
#include "kernels/reference/twins.h"
#include "kernels/vector_targets.h"

namespace vqround {
namespace {

TEST(FixedPointWeights, DecodeAsTheirDefinitionSays) {
  // Code 2 and hard; code 1 with r = ¼; code 0 with r = ¾, pushed past 1.
  const Tensor values = at::tensor({2 * 32, 32 + 8, 24}).to(at::kByte).view({1, 3});
  const FixedPointWeights fixed = {values,
                                   5,
                                   {3, false, at::tensor({0.5F}).view({1, 1}), at::tensor({1.0F}).view({1, 1})},
                                   at::zeros({1}, at::kUInt16),
                                   at::tensor({0.3F, 0.125F, 0.5F}).view({1, 3})};
  const Tensor weights = at::empty({1, 3});
  decode_rows(fixed, 0, weights);
  EXPECT_TRUE(is_close(weights[0], at::tensor({0.5F, 0.1875F, 0.0F}), 0));
  EXPECT_TRUE(is_close(hard_codes(fixed)[0], at::tensor({2, 1, 1}), 0));
}

TEST_P(OnEveryTarget, DecodingEqualsItsTwin) {
  for (const CellCase& c : cell_cases) {
    FixedPointWeights fixed = random_weights(c);
    for (int turn = 0; turn < 3; ++turn) {
      fixed.straight_through = turn == 1;
      if (turn == 2) fixed.offsets = Tensor();
      const int64_t first = c.rows / 2;
      const Tensor actual = at::empty({c.rows - first, c.columns});
      const Tensor expected = actual.clone();
      decode_rows(fixed, first, actual);
      reference::decode_rows(fixed, first, expected);
      EXPECT_TRUE(is_close(actual, expected, decoding_tolerance(c))) << c.columns;
      EXPECT_TRUE(is_close(hard_codes(fixed), reference::hard_codes(fixed), 0)) << c.columns;
    }
  }
}

TEST_P(OnEveryTarget, BothOffsetGradientsEqualAutogradThroughTheTwin) {
  for (const CellCase& c : cell_cases) {
    for (const int64_t tokens : {1, 53, 300}) {
      FixedPointWeights fixed = random_weights(c);
      const Tensor x = normal({tokens, c.columns}, 8);
      const Tensor y_gradient = normal({tokens, c.rows}, 9);
      const Tensor weights = at::empty({c.rows, c.columns});
      fixed.offsets.requires_grad_();
      reference::decode_rows(fixed, 0, weights);
      x.mm(weights.t()).backward(y_gradient);
      const Tensor expected = fixed.offsets.grad();

      const NoGradients no_gradients;
      const Tensor sum = at::zeros(expected.sizes());
      const Tensor whole = y_gradient.t().mm(x);
      for (int64_t first = 0; first < c.rows; first += 4)
        add_offset_gradient(fixed, first, whole.slice(0, first, first + 4), sum);
      // Sums of up to a few thousand terms, in another order.
      EXPECT_TRUE(is_close(sum, expected, 1e-5)) << c.columns;
      EXPECT_TRUE(is_close(sparse_offset_gradient(fixed, x, y_gradient), expected, 1e-5)) << c.columns;
      EXPECT_TRUE(is_close(reference::sparse_offset_gradient(fixed, x, y_gradient), expected, 1e-5)) << c.columns;
    }
  }
}

TEST_P(OnEveryTarget, HardeningEqualsItsTwinAndKeepsTheHardCodes) {
  for (const CellCase& c : cell_cases) {
    for (const int64_t level : {int64_t{0}, decidedness_levels / 3, decidedness_levels}) {
      const FixedPointWeights fixed = random_weights(c);
      const FixedPointWeights twin = random_weights(c);
      const Tensor codes = hard_codes(fixed);
      const Tensor counts = count_by_decidedness(fixed);
      EXPECT_TRUE(is_close(counts, reference::count_by_decidedness(twin), 0));

      const Members members = harden_from_level(fixed, at::tensor(level));
      const Members expected = reference::harden_from_level(twin, at::tensor(level));
      EXPECT_TRUE(is_close(fixed.values, twin.values, 0));
      EXPECT_TRUE(is_close(members.count, expected.count, 0));
      EXPECT_TRUE(is_close(members.remainder_sum, expected.remainder_sum, 0));
      EXPECT_EQ(members.count.sum().item<int64_t>(), counts.slice(0, 0, level).sum().item<int64_t>());
      EXPECT_TRUE(is_close(hard_codes(fixed), codes, 0));
    }
  }
}

}  // namespace
}  // namespace vqround
