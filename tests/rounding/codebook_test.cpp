#include <ATen/ops/linalg_svdvals.h>

#include "rounding/approximation.h"
#include "rounding/kmeans.h"
#include "rounding/matrices.h"
#include "rounding/soft_linear.h"
#include "support/tensors.h"

namespace vqround {
namespace {

constexpr auto all_forms = {Learned::codebook, Learned::adaround, Learned::lora, Learned::kronecker};

Rounded random_start(int64_t rows, int64_t columns, int bits, int64_t group_size = 0) {
  const Tensor weight = normal({rows, columns}, 1);
  return round_nearest(weight, fit_grid(weight, at::ones({columns}), {bits, group_size, false, true}, {}));
}

SoftLayer layer_from(const Rounded& start, const CodebookOptions& options, Learned kind = Learned::codebook) {
  const auto form = make_parameterization(kind, options);
  return soft_layer(start, form, form->fit(latent_of(start), 0), options.keep_remainder, at::kCPU);
}

Tensor codes_of(const SoftLayer& layer) { return current_rounding(layer, false).position; }

Tensor base_of(const Rounded& rounded) {
  return rounded.position.bitwise_right_shift(rounded.fraction_bits()).to(at::kFloat);
}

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
      const SoftLayer layer = layer_from(start, {size, dim, 1, true, true});
      EXPECT_TRUE(is_close(codes_of(layer), harden(start).codes, 0)) << size << " " << bits;
      EXPECT_EQ(layer.parameters[0].numel(), layer.form->parameter_count(rows, 37));
    }
  }
}

TEST(Codebook, ThePapersFormIsExactWhenEachVectorHasItsOwnCodeword) {
  const Rounded start = random_start(13, 37, 3);
  SoftLayer layer = layer_from(start, {});
  const Tensor expected = dequantize((base_of(start) + remainder_of(start)).clamp(0, 7), start.grid);
  EXPECT_TRUE(is_close(soft_linear(layer)->matrix(), expected, 1e-5));
  enrol_all_weights(layer);
  EXPECT_EQ(layer.members.count.sum().item<int64_t>(), 13 * 37);
}

TEST(SoftLayer, HardeningMeetsItsShareAndFlipsNothing) {
  SoftLayer layer = layer_from(random_start(60, 64, 3), {256, 4, 2, true, true});
  layer.parameters[0] = normal({256, 4}, 3) * 0.1;
  const Tensor codes = codes_of(layer);
  EXPECT_TRUE(is_close(harden(current_rounding(layer, true)).codes, codes, 0));
  for (const double share : {0.5, 0.1, 0.0}) {
    harden_to_share(layer, share);
    EXPECT_NEAR(layer.members.count.sum().item<double>() / (60 * 64), share, 0.005);
    EXPECT_TRUE(is_close(codes_of(layer), codes, 0));
  }
  EXPECT_TRUE(is_close(soft_linear(layer)->matrix(), dequantize(codes, layer.grid), 0));
}

/// The latent matrix from copies of a layer's parameters, in plain tensor operations.
Tensor plain_latent(Learned kind, const std::vector<Tensor>& parameters, const Tensor& indices, int64_t rows) {
  if (kind == Learned::codebook) return parameters[0].index_select(0, indices.to(at::kLong)).view({rows, -1});
  if (kind == Learned::adaround) return parameters[0];
  if (kind == Learned::lora) return (parameters[0].unsqueeze(2) * parameters[1]).sum(1);
  return (parameters[0].unsqueeze(1).unsqueeze(3) * parameters[1].unsqueeze(1)).reshape({rows, -1});
}

TEST(Parameterizations, TheirGradientsAndTheScalesEqualPlainAutograds) {
  for (const Learned kind : all_forms) {
    for (const int64_t group_size : {0, 12}) {
      const Rounded start = random_start(20, 36, 3, group_size);
      SoftLayer layer = layer_from(start, {32, 4, 2}, kind);
      layer.log_scale = (normal(start.grid.scale.sizes(), 2) * 0.1).requires_grad_();
      const Tensor x = normal({9, 36}, 3).requires_grad_();
      const Tensor y_gradient = normal({9, 20}, 4);
      const Tensor y = soft_linear(layer)->forward(x, at::kFloat);
      y.backward(y_gradient);

      std::vector<Tensor> ours = layer.parameters;
      ours.insert(ours.end(), {layer.log_scale, x});
      std::vector<Tensor> plain;
      plain.reserve(ours.size());
      for (const Tensor& tensor : ours) plain.push_back(tensor.detach().clone().requires_grad_());
      const Tensor soft = (plain_latent(kind, plain, layer.fixed.indices, 20).sigmoid() * 1.2 - 0.1).clamp(0, 1);
      const Tensor base = base_of(start);
      const Tensor codes = base.clamp(0, 7) + soft * ((base >= 0) & (base < 7));
      const Tensor scale = per_weight(start.grid.scale * plain[plain.size() - 2].exp(), 36);
      const Tensor expected = plain.back().mm((scale * (codes - per_weight(start.grid.zero, 36))).t());
      expected.backward(y_gradient);
      EXPECT_TRUE(is_close(y, expected, 1e-5)) << static_cast<int>(kind);
      for (size_t i = 0; i < ours.size(); ++i)
        EXPECT_TRUE(is_close(ours[i].grad(), plain[i].grad(), 1e-4)) << static_cast<int>(kind) << i;
    }
  }
}

Rounded typed_start(GridType type) {
  const Tensor weight = normal({6, 512}, 1);
  return round_nearest(weight, fit_grid(weight, at::ones({512}), {.search = true, .type = type}, {}));
}

TEST(SoftLayer, StartsAtTheSolversCodesOnEveryTypeAndKeepsNearTiesToASixteenth) {
  for (const GridTraits& traits : grid_types()) {
    if (traits.is_lattice()) continue;
    SCOPED_TRACE(traits.name);
    const Rounded start = typed_start(traits.type);
    const SoftLayer layer = layer_from(start, {32, 4, 2, false, true});
    EXPECT_TRUE(is_close(codes_of(layer), harden(start).codes, 0));
    const Tensor wanted = (base_of(start) + remainder_of(start)).clamp(0, start.grid.top());
    const Rounded now = current_rounding(layer, true);
    const Tensor miss = (base_of(now) + remainder_of(now) - wanted).masked_select((wanted.frac() - 0.5).abs() < 0.09);
    EXPECT_LT(miss.abs().max().item<double>(), 1.05 / 16);
  }
}

TEST(SoftLayer, TakesLessThanOneAndAHalfBytesAWeightBelowEightBits) {
  for (const GridTraits& traits : grid_types()) {
    if (traits.bits == 8 || traits.is_configurable()) continue;
    const SoftLayer layer = layer_from(typed_start(traits.type), {32, 8, 1});
    size_t bytes = layer.fixed.values.nbytes() + layer.fixed.indices.nbytes();
    for (const auto& [name, part] : grid_parts) bytes += (layer.grid.*part).defined() ? (layer.grid.*part).nbytes() : 0;
    EXPECT_LE(bytes, layer.weights() * 3 / 2) << traits.name;
  }
}

TEST(SoftLayer, ABlocksFactorScalesAllItsValuesAndHasTheirGradient) {
  for (const GridType type : {GridType::q2_k, GridType::q3_k, GridType::q5_1, GridType::iq4_xs, GridType::iq2_xs}) {
    SoftLayer layer = layer_from(typed_start(type), {32, 4, 2});
    const Tensor untuned = soft_linear(layer)->matrix();
    layer.log_scale = (normal(layer.grid.scale.sizes(), 2) * 0.1).requires_grad_();
    const Tensor plain = layer.log_scale.detach().clone().requires_grad_();
    const Tensor x = normal({9, 512}, 3);
    const Tensor y = soft_linear(layer)->forward(x, at::kFloat);
    const Tensor expected = x.mm((untuned * per_weight(plain.exp(), 512)).t());
    for (const Tensor& output : {y, expected}) output.backward(normal({9, 6}, 4));
    // Scales and minima are rounded to fp16.
    EXPECT_TRUE(is_close(y, expected, 5e-3)) << traits_of(type).name;
    EXPECT_TRUE(is_close(layer.log_scale.grad(), plain.grad(), 5e-3)) << traits_of(type).name;
  }
}

TEST(Parameterizations, AllStartAtTheSolversCodesWithTheRemainderKept) {
  const Rounded start = random_start(20, 36, 3);
  for (const Learned kind : all_forms) {
    for (const FactorStart from : {FactorStart::svd, FactorStart::kaiming}) {
      const SoftLayer layer = layer_from(start, {32, 4, 2, false, true, from}, kind);
      EXPECT_TRUE(is_close(codes_of(layer), harden(start).codes, 0));
      int64_t count = 0;
      for (const Tensor& parameter : layer.parameters) count += parameter.numel();
      EXPECT_EQ(count, layer.form->parameter_count(20, 36));
    }
  }
}

TEST(Parameterizations, ProductsAreSizedLikeTheCodebookAndStartFromTheBestFit) {
  for (const Learned kind : {Learned::lora, Learned::kronecker}) {
    EXPECT_NEAR(make_parameterization(kind, {})->parameter_count(4096, 11008) / 32768.0, 1, 0.1);
  }
  const Tensor latent = normal({40, 24}, 1);
  const Tensor values = at::linalg_svdvals(latent);
  EXPECT_TRUE(is_close(singular_values(latent), values, 1e-4));
  const Approximation rank_three = approximate(latent, Learned::lora, {48, 4}, 0);
  EXPECT_NEAR(rank_three.latent.root_mean_square, values.slice(0, 3).norm().item<double>() / std::sqrt(40 * 24), 1e-4);
  const auto& density = rank_three.rounding.density;
  EXPECT_NEAR(std::accumulate(density.begin(), density.end(), 0.0) * 2 / density_bins, 1, 1e-6);

  const auto form = make_parameterization(Learned::kronecker, {16, 4});
  const Factors shapes = form->fit(latent, 0);
  const Tensor planted = normal(shapes.parameters[0].sizes(), 2).kron(normal(shapes.parameters[1].sizes(), 3));
  EXPECT_TRUE(is_close(expand_factors(*form, form->fit(planted, 0), 40, 24), planted, 1e-4));
}

}  // namespace
}  // namespace vqround
