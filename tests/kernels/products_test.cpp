#include "kernels/products.h"

#include "kernels/vector_targets.h"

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

TEST_P(OnEveryTarget, TheSparseProductEqualsTheDenseOne) {
  for (const auto& [rows, inner, columns] : {std::tuple{1, 1, 1}, {13, 128, 64}, {7, 44, 2203}}) {
    for (const double share : {0.0, 0.03, 1.0}) {
      const Tensor sparse = (normal({inner, rows}, 1) * (uniform({inner, rows}, 2) < share)).t();
      const Tensor dense = normal({inner, columns}, 3);
      const Tensor out = normal({rows, columns}, 4);
      const Tensor expected = out.addmm(sparse, dense);
      add_sparse_product(out, sparse, dense);
      EXPECT_TRUE(is_close(out, expected, 1e-5)) << columns << ' ' << share;
    }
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
