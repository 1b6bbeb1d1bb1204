#include "kernels/products.h"

#include "support/tensors.h"

namespace vqround {
namespace {

TEST(Products, TheUpperGramIsTheUpperTriangleOfTheWholeProduct) {
  for (const int64_t size : {1, 193, 700}) {
    const Tensor x = normal({31, size}, 1);
    const Tensor sum = at::ones({size, size});
    add_upper_gram(sum, x);
    EXPECT_TRUE(is_close(sum.triu(), (x.t().mm(x) + 1).triu(), 1e-5)) << size;
  }
}

TEST(Products, OverwriteOrAddToASliceInEitherPrecision) {
  const Tensor a = normal({9, 20}, 1);
  const Tensor b = normal({20, 6}, 2);
  // bf16 keeps 8 bits of each operand and of the result.
  for (const auto& [precision, tolerance] : {std::pair{at::kFloat, 1e-6}, {at::kBFloat16, 2e-2}}) {
    const Tensor out = at::empty({9, 10}).fill_(NAN).narrow(1, 3, 6);
    multiply(out, a, b, precision);
    EXPECT_TRUE(is_close(out, a.mm(b), tolerance));
    multiply_add(out, a, b, precision);
    EXPECT_TRUE(is_close(out, a.mm(b) * 2, tolerance));
  }
}

}  // namespace
}  // namespace vqround
