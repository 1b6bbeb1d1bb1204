#include "rounding/kmeans.h"

#include <faiss/Clustering.h>
#include <faiss/Index.h>

#include "base/interrupt.h"
#include "kernels/search.h"
#include "rounding/gpu_index.h"

namespace vqround {
namespace {

/// The index that FAISS's clustering calls. Its flat index would write every distance to memory to find the least.
class NearestIndex final : public faiss::Index {
 public:
  NearestIndex(int64_t dim, Device device) : faiss::Index(dim), device_(device) {}

  void add(int64_t count, const float* vectors) override {
    const Tensor added = rows(count, vectors).clone();
    centroids_ = ntotal == 0 ? added : at::cat({centroids_, added});
    ntotal += count;
  }

  void reset() override { ntotal = 0; }

  void search(int64_t count, const float* vectors, int64_t neighbours, float* distances, int64_t* labels,
              const faiss::SearchParameters* /*parameters*/) const override {
    TORCH_CHECK(neighbours == 1, "NearestIndex finds one neighbour");
    check_interrupt();
    const Nearest nearest = nearest_centroids(rows(count, vectors), centroids_);
    at::from_blob(distances, {count}).copy_(nearest.distance);
    at::from_blob(labels, {count}, at::kLong).copy_(nearest.index);
  }

 private:
  Tensor rows(int64_t count, const float* vectors) const {
    return at::from_blob(const_cast<float*>(vectors), {count, d}).to(device_);
  }

  Device device_;
  Tensor centroids_;
};

}  // namespace

Clusters kmeans(const Tensor& vectors, int64_t k, int64_t iterations, uint64_t seed) {
  const int64_t count = vectors.size(0);
  if (count <= k) return {vectors.clone(), at::arange(count, vectors.options().dtype(at::kLong))};

  faiss::Clustering clustering(vectors.size(1), k);
  clustering.niter = iterations;
  clustering.seed = static_cast<int>(seed >> 34);
  clustering.min_points_per_centroid = 1;  // Few vectors for each centroid are no fault here.
  std::unique_ptr<faiss::Index> index =
      vectors.is_cuda() ? faiss_gpu_index(vectors.size(1), vectors.get_device()) : nullptr;
  if (!index) index = std::make_unique<NearestIndex>(vectors.size(1), vectors.device());
  const Tensor on_host = vectors.cpu().contiguous();
  clustering.train(count, on_host.const_data_ptr<float>(), *index);
  const Tensor centroids =
      at::from_blob(clustering.centroids.data(), {k, vectors.size(1)}).clone().to(vectors.device());
  return {centroids, nearest_centroids(vectors, centroids).index};
}

Tensor cluster_by_signs(const Tensor& vectors, int64_t k, int64_t iterations, uint64_t seed) {
  const int64_t dim = vectors.size(1);
  const Tensor place_values = at::arange(dim, vectors.options()).exp2().round();
  const Tensor pattern = (vectors >= 0).to(at::kFloat).mv(place_values).to(at::kLong);
  return pattern.add(kmeans(vectors.abs(), k >> dim, iterations, seed).indices, int64_t{1} << dim);
}

Tensor cluster_means(const Tensor& vectors, const Tensor& indices, int64_t k) {
  // On the host, where the sum has a fixed order.
  const Tensor sums = at::zeros({k, vectors.size(1)}).index_add_(0, indices.cpu(), vectors.cpu());
  return sums.to(vectors.device()) / indices.bincount({}, k).clamp_min(1).unsqueeze(1);
}

}  // namespace vqround
