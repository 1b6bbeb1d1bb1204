#include "kernels/search.h"

#include "kernels/random_vectors.h"
#include "kernels/reference/twins.h"
#include "kernels/vector_targets.h"

namespace vqround {
namespace {

TEST_P(OnEveryTarget, GridErrorsEqualTheirTwin) {
  for (const int64_t group_size : {1, 43, 64}) {
    const Tensor weight = normal({7, 3 * group_size}, 1);
    const Tensor importance = group_size == 43 ? uniform({7, 3 * group_size}, 2) : uniform({3 * group_size}, 2);
    const Tensor scale = uniform({7, 3, 5}, 3) + 0.1;
    const Tensor zero = whole_numbers({7, 3, 5}, 8, 4);
    EXPECT_TRUE(is_close(grid_errors(weight, importance, scale, zero, 7),
                         reference::grid_errors(weight, importance, scale, zero, 7), 1e-5));
  }
}

TEST_P(OnEveryTarget, RoundingColumnsEqualsItsTwin) {
  for (const ColumnCase& c : column_cases) {
    for (const bool anchored : {false, true}) {
      const ColumnBlock block = random_columns(c, anchored);
      const ColumnBlock twin = random_columns(c, anchored);
      EXPECT_TRUE(is_close(round_columns(block), reference::round_columns(twin), 1e-5));
      EXPECT_TRUE(is_close(block.codes, twin.codes, 0));
      EXPECT_TRUE(is_close(block.values, twin.values, 1e-5));
    }
  }
}

TEST_P(OnEveryTarget, TheSearchForGridsEqualsItsTwin) { expect_search_as_its_twin(at::kCPU); }

TEST_P(OnEveryTarget, RoundingVectorsEqualsItsTwin) { expect_vectors_as_their_twin(at::kCPU); }

TEST_P(OnEveryTarget, NearestCentroidsEqualTheirTwinAndPlainDistances) {
  for (const auto& [count, k, dim] : {std::tuple{1, 1, 1}, {101, 7, 3}, {67, 4097, 8}, {33, 18, 37}}) {
    const Tensor points = normal({count, dim}, 1);
    const Tensor centroids = normal({k, dim}, 2);
    const auto [distance, index] = (points.unsqueeze(1) - centroids).square().sum(2).min(1);
    for (const Nearest& nearest :
         {nearest_centroids(points, centroids), reference::nearest_centroids(points, centroids)}) {
      EXPECT_TRUE(is_close(nearest.index, index, 0)) << k;
      EXPECT_TRUE(is_close(nearest.distance, distance, 1e-5)) << k;
    }
  }
}

TEST_P(OnEveryTarget, TheFirstOfEqualCentroidsIsNearest) {
  EXPECT_TRUE(is_close(nearest_centroids(normal({40, 4}, 1), at::ones({11, 4})).index, at::zeros({40}), 0));
}

}  // namespace
}  // namespace vqround
