#include "rounding/codebook.h"

#include <ATen/ops/constant_pad_nd.h>

#include "rounding/kmeans.h"

namespace vqround {
namespace {

Tensor cut_into_vectors(const Tensor& matrix, int64_t dim) {
  const int64_t padding = ceil_div(matrix.numel(), dim) * dim - matrix.numel();
  return (padding > 0 ? at::constant_pad_nd(matrix.flatten(), {0, padding}) : matrix).reshape({-1, dim});
}

class Codebook final : public Parameterization {
 public:
  explicit Codebook(const CodebookOptions& options) : options_(options) {}

  int64_t parameter_count(int64_t outputs, int64_t inputs) const override {
    return std::min(options_.size, ceil_div(outputs * inputs, options_.dim)) * options_.dim;
  }

  Factors fit(const Tensor& latent, uint64_t seed) const override {
    const Tensor vectors = cut_into_vectors(latent, options_.dim);
    const int64_t k = std::min(options_.size, vectors.size(0));
    Clusters clusters;
    if (options_.signs && k < vectors.size(0) && options_.dim <= 16 && k >> options_.dim > 0) {
      clusters.indices = cluster_by_signs(vectors, k, options_.iterations, seed);
      if (!options_.keep_remainder) clusters.centroids = cluster_means(vectors, clusters.indices, k);
    } else {
      clusters = kmeans(vectors, k, options_.iterations, seed);
    }
    return {clusters.indices.to(at::kUInt16),
            {options_.keep_remainder ? vectors.new_zeros({k, options_.dim}) : clusters.centroids}};
  }

  Tensor entries(const std::vector<Tensor>& parameters) const override { return parameters[0]; }

 private:
  CodebookOptions options_;
};

}  // namespace

std::shared_ptr<const Parameterization> codebook(const CodebookOptions& options) {
  return std::make_shared<Codebook>(options);
}

}  // namespace vqround
