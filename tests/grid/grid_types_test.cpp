// The types of runtimes, from the first fit to the solver's result.

#include "solver/columns.h"
#include "support/tensors.h"

namespace vqround {
namespace {

class OnEveryType : public testing::TestWithParam<GridTraits> {
 protected:
  static Grid fitted(const Tensor& weight, bool search) {
    return fit_grid(weight, at::ones({weight.size(1)}), {.search = search, .type = GetParam().type}, {});
  }
  static Tensor decoded(const Rounded& rounded) { return dequantize(harden(rounded).codes, rounded.grid); }
};

/// lattice_test.cpp has the others.
std::vector<GridTraits> types_of_single_weights() {
  std::vector<GridTraits> types(grid_types().begin(), grid_types().end());
  std::erase_if(types, [](const GridTraits& traits) { return traits.is_lattice() || traits.is_configurable(); });
  return types;
}

INSTANTIATE_TEST_SUITE_P(Grids, OnEveryType, testing::ValuesIn(types_of_single_weights()),
                         [](const auto& type) { return std::string(type.param.name); });

TEST_P(OnEveryType, NoLevelIsNearerThanTheNearestCodes) {
  const Tensor weight = normal({5, 512}, 1);
  const Grid grid = fitted(weight, true);
  Tensor least = at::ones({5, 512}) * 1e9;
  for (int code = 0; code <= grid.top(); ++code) {
    least = least.minimum((dequantize(at::ones({5, 512}) * code, grid) - weight).abs());
  }
  EXPECT_TRUE(is_close((decoded(round_nearest(weight, grid)) - weight).abs(), least, 1e-4));
}

TEST_P(OnEveryType, AWeightsPositionDecodesToTheWeight) {
  const Tensor weight = normal({5, 512}, 1);
  const Rounded rounded = round_nearest(weight, fitted(weight, false));
  const int bits = rounded.fraction_bits();
  const Tensor position = rounded.position.clamp(0, rounded.grid.top() << bits);
  const Tensor is_inside = position == rounded.position;
  EXPECT_GT(is_inside.to(at::kFloat).mean().item<double>(), 0.85);
  EXPECT_TRUE(is_close(fixed_point_linear({position, bits, rounded.grid, {}, {}})->matrix() * is_inside,
                       weight * is_inside, 1e-3));
}

TEST_P(OnEveryType, SearchNeverLosesInAGroupAndGainsOverAll) {
  const Tensor weight = normal({8, 512}, 1);
  const auto errors = [&](bool search) {
    return (decoded(round_nearest(weight, fitted(weight, search))) - weight)
        .square()
        .view({-1, GetParam().group_size})
        .sum(1);
  };
  EXPECT_TRUE((errors(true) <= errors(false) * 1.001).all().item<bool>());
  EXPECT_LT(errors(true).sum().item<double>(), 0.95 * errors(false).sum().item<double>());
}

TEST_P(OnEveryType, ZeroConstantAndOneSidedRowsKeepTheirValues) {
  const Tensor noise = uniform({512}, 1);
  // The scales of MXFP4 are powers of two, so it has no value near 0.3.
  const double constant = GetParam().type == GridType::mxfp4 ? 0.375 : 0.3;
  const Tensor weight = at::stack({noise * 0, noise * 0 + constant, noise * 0 - constant, -noise, noise});
  const Tensor miss = (decoded(round_nearest(weight, fitted(weight, true))) - weight).abs().amax(1);
  EXPECT_LT(miss[0].item<double>(), 1e-7);
  EXPECT_LT(miss.slice(0, 1, 3).max().item<double>(), 0.01);
  EXPECT_LT(miss.slice(0, 3).max().item<double>(), 0.25);
}

TEST_P(OnEveryType, EachPartOfTheSolverLowersTheError) {
  const Tensor x =
      (normal({700, 20}, 1).mm(normal({20, 512}, 2)) * 0.3 + normal({700, 512}, 3)) * (uniform({512}, 4) + 0.5);
  const Tensor weight = normal({24, 512}, 5);
  const Grid grid = fitted(weight, true);
  const auto error = [&](const Rounded& rounded) {
    return x.mm((decoded(rounded) - weight).t()).square().sum().item<double>();
  };
  const auto solved = [&](Ordering ordering, int64_t sweeps) {
    const InitOptions options = {.order = true, .sweeps = sweeps, .remainder = Remainder::optimum};
    return error(solve_columns(weight, factorize(x.t().mm(x), options, ordering), grid, options));
  };
  EXPECT_LT(solved(Ordering::columns, 0), error(round_nearest(weight, grid)));
  // A group of 32 with only a scale has little to choose again, and keeping it together costs some of the order.
  const bool has_much_to_choose = GetParam().has_minimum || GetParam().group_size == 16;
  const Ordering own = ordering_for({.search = true, .type = GetParam().type});
  EXPECT_LT(solved(own, 0), (has_much_to_choose ? 1 : 1.1) * solved(Ordering::columns, 0));
  EXPECT_LT(solved(own, 2), solved(own, 0));
}

TEST(GridTypes, OrderingByGroupsKeepsEachGroupTogetherAndPutsLargeInputsFirst) {
  for (const int64_t size : {96, 48}) {
    const Tensor diagonal = uniform({size}, 1) + 0.1;
    diagonal[21] = 100;
    const Tensor order = factorize(diagonal.diag(), {.order = true}, Ordering::groups).order;
    EXPECT_EQ(order[0].item<int64_t>(), 21);
    EXPECT_TRUE(is_close(std::get<0>(order.sort()), at::arange(size), 0));
    for (const int64_t group_size : {16, 32}) {
      if (size % group_size != 0) continue;
      const Tensor groups = order.div(group_size, "floor").view({-1, group_size});
      EXPECT_TRUE(is_close(groups.amax(1), groups.amin(1), 0));
    }
  }
}

TEST(GridTypes, RowsThatABlockDoesNotDivideFallBackAsInLlamaCpp) {
  using enum GridType;
  for (const auto& [type, fallback] : {std::pair{q2_k, q4_0},
                                       {q3_k, q4_0},
                                       {q4_k, q5_0},
                                       {q5_k, q5_1},
                                       {q6_k, q8_0},
                                       {iq4_xs, iq4_nl},
                                       {iq1_s, iq4_nl},
                                       {iq2_xxs, iq4_nl},
                                       {iq3_s, iq4_nl},
                                       {q4_0, q4_0}}) {
    EXPECT_EQ(type_for_row(type, 1536), type);
    EXPECT_EQ(type_for_row(type, 576), fallback);
  }
}

TEST(GridTypes, Nvfp4WeightsAreExactInBfloat16AndShareTheScaleThatTheyAreGiven) {
  const Tensor weight = normal({4, 48}, 1);
  const auto fit = [&](const Tensor& rows) {
    return fit_grid(rows, at::ones({48}), {.search = true, .type = GridType::nvfp4, .largest_weight = 5}, {});
  };
  const Tensor values = dequantize(nearest_codes(weight, fit(weight)), fit(weight));
  EXPECT_TRUE(is_close(values.to(at::kBFloat16), values, 0));
  EXPECT_TRUE(is_close(fit(weight / 8).scale, fit(weight).scale, 0));
}

}  // namespace
}  // namespace vqround
