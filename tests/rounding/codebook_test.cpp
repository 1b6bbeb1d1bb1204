#include "rounding/codebook.h"

#include "rounding/kmeans.h"
#include "support/tensors.h"

namespace vqround {
namespace {

Rounded random_start(int64_t rows, int64_t columns, int bits) {
  const Tensor weight = normal({rows, columns}, 1);
  return round_nearest(weight, fit_grid(weight, at::ones({columns}), {bits, 0, false, true}, {}));
}

Tensor codes_of(const SoftLayer& layer) { return harden(Rounding{{LayerId(), layer}}).begin()->second.codes; }

TEST(RectifiedSigmoid, HasThePapersLipschitzBoundAndAnInverse) {
  const Tensor a = normal({5000}, 1) * 3;
  const Tensor b = a + normal({5000}, 2) * 0.1;
  EXPECT_TRUE(((rectified_sigmoid(a) - rectified_sigmoid(b)).abs() <= 0.3 * (a - b).abs() + 1e-6).all().item<bool>());
  const Tensor remainder = at::arange(101) / 100.0;
  EXPECT_TRUE(is_close(rectified_sigmoid(latent_of(remainder)), remainder, 1e-6));
}

TEST(Kmeans, FindsPlantedClusters) {
  const Tensor vectors = at::cat({normal({50, 3}, 1) + 100, normal({70, 3}, 2) - 100});
  const Clusters clusters = kmeans(vectors, 2, 10, 0);
  EXPECT_TRUE(is_close(clusters.centroids, cluster_means(vectors, clusters.indices, 2), 1e-5));
  EXPECT_LT((vectors - clusters.centroids.index_select(0, clusters.indices)).abs().max().item<double>(), 5);
}

TEST(Kmeans, ClusteringBySignsLosesNoSign) {
  const Tensor vectors = normal({3000, 4}, 1);
  const Tensor indices = cluster_by_signs(vectors, 70, 5, 0);
  EXPECT_TRUE(is_close(cluster_means(vectors, indices, 70).index_select(0, indices).sign(), vectors.sign(), 0));
  EXPECT_EQ(indices.bincount({}, 70).count_nonzero().item<int64_t>(), 64);
}

TEST(Codebook, WithTheRemainderKeptStartsAtExactlyTheSolversCodes) {
  // Fewer vectors than codewords, a d that divides nothing, a k too small for signs, and the largest k.
  for (const auto& [size, dim, rows] :
       {std::tuple{4096, 8, 13}, {16, 7, 13}, {64, 4, 13}, {1, 100, 13}, {65536, 1, 1800}}) {
    for (const int bits : {2, 3, 4, 8}) {
      if (size == 65536 && bits != 3) continue;
      const Rounded start = random_start(rows, 37, bits);
      const CodebookOptions options = {size, dim, 1, true, true};
      const SoftLayer layer = cluster(start, options, 0);
      EXPECT_TRUE(is_close(codes_of(layer), harden(start).codes, 0)) << size << " " << bits;
      EXPECT_EQ(layer.parameterization->parameters()[0].numel(), codebook_parameters(rows * 37, options));
    }
  }
}

TEST(Codebook, ThePapersFormIsExactWhenEachVectorHasItsOwnCodeword) {
  const Rounded start = random_start(13, 37, 3);
  const SoftLayer layer = cluster(start, {}, 0);
  const Tensor expected = dequantize((start.base + start.remainder).clamp(0, 7), start.grid);
  EXPECT_TRUE(is_close(soft_linear(layer)->rows(0, 13), expected, 1e-5));
  EXPECT_EQ(layer.members.count.sum().item<int64_t>(), 13 * 37);
}

TEST(SoftLayer, HardeningMeetsItsShareAndFlipsNothing) {
  SoftLayer layer = cluster(random_start(60, 64, 3), {256, 4, 2, true, true}, 0);
  layer.cells.offsets = normal({256, 4}, 3) * 0.1;
  const Tensor codes = codes_of(layer);
  for (const double share : {0.5, 0.1, 0.0}) {
    harden_to_share(layer, share);
    EXPECT_NEAR(layer.members.count.sum().item<double>() / (60 * 64), share, 0.005);
    EXPECT_TRUE(is_close(codes_of(layer), codes, 0));
  }
  EXPECT_TRUE(is_close(soft_linear(layer)->rows(0, 60), dequantize(codes, layer.grid), 0));
}

}  // namespace
}  // namespace vqround
