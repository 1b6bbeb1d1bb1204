// The CUDA kernels against their twins on the CPU.

#include <ATen/ops/repeat_interleave.h>

#include <numeric>

#include "device/stand_in.h"
#include "device/transfer.h"
#include "kernels/dispatch.h"
#include "kernels/grouped.h"
#include "kernels/products.h"
#include "kernels/random_columns.h"
#include "kernels/random_vectors.h"
#include "kernels/random_weights.h"
#include "kernels/reference/twins.h"

namespace vqround {
namespace {

Tensor there(const Tensor& tensor) { return upload(tensor, test_device()); }

FixedPointWeights there(FixedPointWeights fixed) {
  for (Tensor* part : {&fixed.values, &fixed.indices, &fixed.offsets}) *part = there(*part);
  fixed.grid = fixed.grid.to(test_device());
  return fixed;
}

TEST(TestDevice, RunsTheCudaKernelsAndCatchesATensorLeftOnTheHost) {
  EXPECT_EQ(kernels_for(there(at::ones({1}))), Kernels::cuda);
  // The stand-in speaks of the host, and CUDA and the kernels' launch of the device.
  const auto misplaced = testing::ThrowsMessage<c10::Error>(testing::ContainsRegex("on the host|device|not on"));
  EXPECT_THAT([] { return there(at::ones({2})) + at::ones({2}); }, misplaced);
  EXPECT_THAT([] { return there(at::ones({2, 2})).mm(at::ones({2, 2})); }, misplaced);
  FixedPointWeights fixed = there(random_weights(cell_cases[1]));
  fixed.grid.zero = fixed.grid.zero.cpu();
  EXPECT_THAT([&] { return hard_codes(fixed); }, misplaced);
}

TEST(CudaKernels, DecodeIntoEveryType) {
  for (const CellCase& c : cell_cases) {
    FixedPointWeights fixed = random_weights(c);
    for (int turn = 0; turn < 3; ++turn) {
      fixed.straight_through = turn == 1;
      if (turn == 2) fixed.offsets = Tensor();
      const int64_t first = c.rows / 2;
      const Tensor expected = at::empty({c.rows - first, c.columns});
      reference::decode_rows(fixed, first, expected);
      for (const ScalarType type : {at::kFloat, at::kBFloat16, at::kHalf}) {
        EXPECT_TRUE(is_close(decoded_rows(there(fixed), first, c.rows - first, type).cpu(), expected.to(type),
                             decoding_tolerance(c)))
            << c.columns;
      }
      EXPECT_TRUE(is_close(hard_codes(there(fixed)).cpu(), reference::hard_codes(fixed), 0)) << c.columns;
    }
  }
}

TEST(CudaKernels, SumTheGradientTileByTileAndAlwaysAlike) {
  for (const CellCase& c : cell_cases) {
    const FixedPointWeights fixed = random_weights(c);
    const Tensor gradient = normal({c.rows, c.columns}, 8);
    const Tensor expected = at::zeros(fixed.offsets.sizes());
    reference::add_offset_gradient(fixed, 0, gradient, expected);
    const auto summed = [&] {
      const Tensor sum = there(at::zeros(expected.sizes()));
      for (int64_t first = 0; first < c.rows; first += 4) {
        add_offset_gradient(there(fixed), first, there(gradient.slice(0, first, first + 4)), sum);
      }
      return sum.cpu();
    };
    EXPECT_TRUE(is_close(summed(), expected, 1e-5)) << c.columns;
    EXPECT_TRUE(is_close(summed(), summed(), 0)) << c.columns;
  }
}

TEST(CudaKernels, SumGradientsOfAnySizeAndPassOnNan) {
  const CellCase c = cell_cases[1];
  const FixedPointWeights fixed = random_weights(c);
  const auto summed = [&](const Tensor& gradient) {
    const Tensor sum = there(at::zeros(fixed.offsets.sizes()));
    add_offset_gradient(there(fixed), 0, there(gradient), sum);
    return sum.cpu();
  };
  const Tensor gradient = normal({c.rows, c.columns}, 8);
  for (const double factor : {0x1p-90, 0x1p90})
    EXPECT_TRUE(is_close(summed(gradient * factor) / factor, summed(gradient), 0)) << factor;
  EXPECT_EQ(summed(gradient * 0).count_nonzero().item<int64_t>(), 0);
  EXPECT_TRUE(summed(gradient * NAN).isnan().any().item<bool>());
}

TEST(CudaKernels, Harden) {
  for (const CellCase& c : cell_cases) {
    for (const int64_t level : {int64_t{0}, decidedness_levels / 3, decidedness_levels}) {
      const FixedPointWeights twin = random_weights(c);
      const FixedPointWeights fixed = there(twin);
      EXPECT_TRUE(is_close(count_by_decidedness(fixed).cpu(), reference::count_by_decidedness(twin), 0));
      const Members members = harden_from_level(fixed, there(at::tensor(level)));
      const Members expected = reference::harden_from_level(twin, at::tensor(level));
      EXPECT_TRUE(is_close(fixed.values.cpu(), twin.values, 0));
      EXPECT_TRUE(is_close(members.count.cpu(), expected.count, 0));
      EXPECT_TRUE(is_close(members.remainder_sum.cpu(), expected.remainder_sum, 0));
    }
  }
}

TEST(CudaKernels, TryGrids) {
  for (const int64_t group_size : {1, 43, 64}) {
    const Tensor weight = normal({7, 3 * group_size}, 1);
    const Tensor importance = group_size == 43 ? uniform({7, 3 * group_size}, 2) : uniform({3 * group_size}, 2);
    const Tensor scale = uniform({7, 3, 5}, 3) + 0.1;
    const Tensor zero = whole_numbers({7, 3, 5}, 8, 4);
    EXPECT_TRUE(is_close(grid_errors(there(weight), there(importance), there(scale), there(zero), 7).cpu(),
                         reference::grid_errors(weight, importance, scale, zero, 7), 1e-5));
  }
}

TEST(CudaKernels, RoundColumns) {
  for (const ColumnCase& c : column_cases) {
    for (const bool anchored : {false, true}) {
      const ColumnBlock twin = random_columns(c, anchored);
      const ColumnBlock block = columns_on(test_device(), twin);
      EXPECT_TRUE(is_close(round_columns(block).cpu(), reference::round_columns(twin), 1e-5));
      EXPECT_TRUE(is_close(block.codes.cpu(), twin.codes, 0));
      EXPECT_TRUE(is_close(block.values.cpu(), twin.values, 1e-5));
    }
  }
}

TEST(CudaKernels, SearchForGrids) { expect_search_as_its_twin(test_device()); }

TEST(CudaKernels, RoundVectors) { expect_vectors_as_their_twin(test_device()); }

TEST(GroupedProducts, EqualOneProductForEachExpert) {
  const std::vector<TokenCounts> cases = {{3, 3, 3}, {0, 40, 1, 0, 7, 2}, {0, 0, 5}};
  for (const TokenCounts& counts : cases) {
    const int64_t experts = std::ssize(counts), tokens = std::reduce(counts.begin(), counts.end());
    const Tensor a = normal({tokens, 6}, 1), b = normal({tokens, 5}, 2), stack = normal({experts, 5, 6}, 3);
    const Tensor owner = at::repeat_interleave(at::tensor(counts));
    const Tensor products = stack.index_select(0, owner).bmm(a.unsqueeze(2)).squeeze(2);
    const Tensor sums = stack.index_add(0, owner, b.unsqueeze(2) * a.unsqueeze(1));
    for (const Device device : {Device(at::kCPU), test_device()}) {
      const Tensor out = at::empty({tokens, 5}, device), outer = stack.clone().to(device);
      multiply_grouped(out, a.to(device), stack.to(device).mT(), counts, at::kFloat);
      add_grouped_outer(outer, b.to(device), a.to(device), counts, at::kFloat);
      EXPECT_TRUE(is_close(out.cpu(), products, 1e-5));
      EXPECT_TRUE(is_close(outer.cpu(), sums, 1e-5));
    }
  }
}

TEST(ScaledProducts, HaveTheRangeOfFp32AndThePrecisionOfFp16) {
  // The first row overflows fp16, and the second vanishes in it.
  const Tensor sizes = at::tensor({1e9F, 1e-12F, 1.0F}).unsqueeze(1);
  const Tensor a = normal({3, 200}, 1), b = normal({200, 7}, 2);
  const Tensor out = there(at::empty({3, 7}));
  multiply(out, there(a * sizes), there(b), at::kShort);
  EXPECT_TRUE(is_close(out.cpu() / sizes, a.mm(b), 1e-3));
  EXPECT_TRUE(is_close(product_of(there(a * sizes).unsqueeze(0), there(b).unsqueeze(0), at::kShort)[0].cpu() / sizes,
                       a.mm(b), 1e-3));
}

}  // namespace
}  // namespace vqround
