#include "rounding/codebook.h"

#include <ATen/ops/constant_pad_nd.h>

#include "rounding/kmeans.h"

namespace vqround {
namespace {

class Codebook final : public Parameterization {
 public:
  Codebook(const Tensor& codewords, bool is_latent) : codewords_(codewords.requires_grad_()), is_latent_(is_latent) {}

  std::vector<Tensor> parameters() const override { return {codewords_}; }
  /// A latent codebook works on cells whose remainders are all ½.
  Tensor offsets() const override { return is_latent_ ? rectified_sigmoid(codewords_) - 0.5 : codewords_; }

 private:
  Tensor codewords_;
  bool is_latent_;
};

Tensor cut_into_vectors(const Tensor& matrix, int64_t dim) {
  const int64_t padding = ceil_div(matrix.numel(), dim) * dim - matrix.numel();
  return (padding > 0 ? at::constant_pad_nd(matrix.flatten(), {0, padding}) : matrix).reshape({-1, dim});
}

/// How many of a layer's `weights` read each entry [k, d], padding aside.
Tensor count_readers(const Tensor& indices, int64_t k, int64_t dim, int64_t weights) {
  Tensor counts = indices.bincount({}, k).to(at::kFloat).unsqueeze(1).repeat({1, dim});
  if (weights % dim != 0) counts[indices[-1].item<int64_t>()].slice(0, weights % dim).sub_(1);
  return counts;
}

}  // namespace

Tensor rectified_sigmoid(const Tensor& latent) { return (latent.sigmoid() * 1.2 - 0.1).clamp(0, 1); }

// logit((r + 0.1) / 1.2), in a form whose sign is exactly that of r − ½.
Tensor latent_of(const Tensor& remainder) { return (remainder - 0.5).div_(1.1 - remainder).mul_(2).log1p_(); }

SoftLayer cluster(const Rounded& rounded, const CodebookOptions& options, uint64_t seed) {
  const Tensor vectors = cut_into_vectors(latent_of(rounded.remainder), options.dim);
  const int64_t k = std::min(options.size, vectors.size(0));
  Clusters clusters;
  if (options.signs && k < vectors.size(0) && options.dim <= 16 && k >> options.dim > 0) {
    clusters.indices = cluster_by_signs(vectors, k, options.iterations, seed);
    if (!options.keep_remainder) clusters.centroids = cluster_means(vectors, clusters.indices, k);
  } else {
    clusters = kmeans(vectors, k, options.iterations, seed);
  }

  SoftLayer layer;
  layer.grid = rounded.grid;
  const Tensor remainder = options.keep_remainder ? rounded.remainder : vectors.new_full({1, 1}, 0.5);
  layer.cells = pack_cells(rounded.grid, rounded.base, remainder.expand_as(rounded.base));
  layer.cells.indices = clusters.indices.to(at::kUInt16);
  layer.parameterization = std::make_shared<Codebook>(
      options.keep_remainder ? vectors.new_zeros({k, options.dim}) : clusters.centroids, !options.keep_remainder);
  layer.cells.offsets = layer.parameterization->offsets().detach();
  if (options.keep_remainder) {
    layer.members = harden_from_level(layer.cells, decidedness_levels);
  } else {
    const Tensor counts = count_readers(clusters.indices, k, options.dim, rounded.base.numel());
    layer.members = {counts, counts / 2};
  }
  return layer;
}

int64_t codebook_parameters(int64_t weights, const CodebookOptions& options) {
  return std::min(options.size, ceil_div(weights, options.dim)) * options.dim;
}

}  // namespace vqround
