// The lattice types, from the search for a vector to the solver's result.

#include "kernels/lattice.h"

#include "kernels/vectors.h"
#include "solver/columns.h"
#include "support/tensors.h"

namespace vqround {
namespace {

std::vector<GridTraits> lattice_types() {
  std::vector<GridTraits> types;
  std::ranges::copy_if(grid_types(), std::back_inserter(types), &GridTraits::is_lattice);
  return types;
}

class OnEveryLattice : public testing::TestWithParam<GridTraits> {
 protected:
  static Grid fitted(const Tensor& weight, const Tensor& importance = {}) {
    return fit_grid(weight, importance, {.type = GetParam().type}, {});
  }
  static Tensor values_of(const Rounded& rounded) { return dequantize(harden(rounded).codes, rounded.grid); }

  /// The least error of any legal vector, found by trying every row with every pattern of signs or shift.
  static double least_error(const Tensor& target, const Tensor& importance, double scale, double shift) {
    const LatticeShape& shape = GetParam().lattice;
    const Tensor table = lattice_table(GetParam().type, at::kCPU).t();
    const auto errors = [&](const Tensor& levels, int64_t first) {
      const auto own = [&](const Tensor& all) { return all.narrow(0, first, shape.dim); };
      return (levels * scale - own(target)).square().matmul(own(importance));
    };
    if (shape.signs == Signs::in_table) {
      const double other = shape.shift_size == vector_size ? -shift : shift;
      return errors(at::cat({table + shift, table + other}), 0).min().item<double>();
    }
    const Tensor negative = at::arange(1 << shape.dim).unsqueeze(1).bitwise_right_shift(at::arange(shape.dim)) & 1;
    const Tensor signed_rows = (1 - 2 * negative).unsqueeze(1) * table;
    Tensor all = errors(signed_rows, 0).amin(1), negatives = negative.sum(1);
    if (shape.dim < vector_size) {
      all = all.unsqueeze(1) + errors(signed_rows, shape.dim).amin(1);
      negatives = negatives.unsqueeze(1) + negatives;
    }
    return (shape.signs == Signs::even ? all.masked_select(negatives % 2 == 0) : all).min().item<double>();
  }
};

INSTANTIATE_TEST_SUITE_P(Grids, OnEveryLattice, testing::ValuesIn(lattice_types()),
                         [](const auto& type) { return std::string(type.param.name); });

TEST_P(OnEveryLattice, NoLegalVectorIsNearerThanTheChosenOne) {
  const Tensor weight = normal({1, 256}, 1), importance = uniform({256}, 2) + 0.1;
  const Rounded rounded = round_nearest(weight, fitted(weight, importance), importance);
  const Tensor errors = (values_of(rounded) - weight).square().mul(importance).view({-1, vector_size}).sum(1);
  const Tensor scales = weight_affine(rounded.grid, 256).scale[0], codes = harden(rounded).codes[0];
  for (int64_t first = 0; first < 256; first += vector_size) {
    const double shift = codes[first].item<int>() % 2 == 0 ? -lattice_shift : lattice_shift;
    const double least = least_error(weight[0].narrow(0, first, vector_size), importance.narrow(0, first, vector_size),
                                     scales[first].item<double>(), shift);
    EXPECT_NEAR(errors[first / vector_size].item<double>(), least, 1e-4 * least) << first;
  }
}

TEST_P(OnEveryLattice, AVectorOffTheLatticeIsRefused) {
  const auto top = static_cast<uint8_t>(levels_of(GetParam().type, 0).top);
  // No table has a row with these magnitudes, and no vector has two shifts.
  const std::vector<uint8_t> codes = {top, top, top, 0, top, top, static_cast<uint8_t>(top - 1), top};
  EXPECT_THROW(Lattice::of(GetParam().type).locate(codes), std::exception);
}

TEST_P(OnEveryLattice, FeedbackAndSweepsEachLowerTheError) {
  const Tensor x =
      (normal({700, 20}, 1).mm(normal({20, 512}, 2)) * 0.3 + normal({700, 512}, 3)) * (uniform({512}, 4) + 0.5);
  const Tensor weight = normal({24, 512}, 5);
  const auto row_errors = [&](const Rounded& rounded) {
    return x.mm((values_of(rounded) - weight).t()).square().sum(0);
  };
  const auto solved = [&](int64_t sweeps) {
    const InitOptions options = {.damping = 0, .order = true, .sweeps = sweeps};
    return row_errors(
        solve_columns(weight, factorize(x.t().mm(x), options, Ordering::vectors), fitted(weight), options));
  };
  const Tensor nearest = row_errors(round_nearest(weight, fitted(weight))), fed = solved(0), swept = solved(2);
  EXPECT_LT((fed.sum() / nearest.sum()).item<double>(), 0.5);
  EXPECT_LT((swept.sum() / fed.sum()).item<double>(), 0.99);
  EXPECT_LT((swept / fed).max().item<double>(), 1.0001);
}

TEST(Lattices, OrderingByVectorsKeepsThemWholeAndPutsLargeInputsFirst) {
  const Tensor diagonal = uniform({96}, 1) + 0.1;
  diagonal[61] = 100;
  const Tensor order = factorize(diagonal.diag(), {.order = true}, Ordering::vectors).order;
  EXPECT_TRUE(is_close(order.slice(0, 0, 8), at::arange(56, 64), 0));
  EXPECT_TRUE(is_close(order % 8, at::arange(96) % 8, 0));
  EXPECT_TRUE(is_close(std::get<0>(order.sort()), at::arange(96), 0));
}

TEST(Lattices, OneLatticeAmongTheBlocksOrdersAllByVectors) {
  GridOptions grid = {.search = true, .type = GridType::q2_k};
  grid.layer_types[head_id] = GridType::iq3_s;
  EXPECT_EQ(ordering_for(grid), Ordering::groups);
  grid.layer_types[{3, 1}] = GridType::iq2_s;
  EXPECT_EQ(ordering_for(grid), Ordering::vectors);
}

}  // namespace
}  // namespace vqround
