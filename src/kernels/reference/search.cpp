#include "kernels/reference/twins.h"

namespace vqround::reference {

Tensor grid_errors(const Tensor& weight, const Tensor& importance, const Tensor& scale, const Tensor& zero, int top) {
  const Tensor groups = weight.reshape({scale.size(0), scale.size(1), -1});
  std::vector<Tensor> errors;
  for (int64_t candidate = 0; candidate < scale.size(2); ++candidate) {
    const Tensor s = scale.narrow(2, candidate, 1);
    const Tensor z = zero.narrow(2, candidate, 1);
    const Tensor rounded = s * (((groups / s).round() + z).clamp(0, top) - z);
    errors.push_back(((rounded - groups).square() * importance.reshape({scale.size(1), -1})).sum(2));
  }
  return at::stack(errors, 2);
}

Tensor round_columns(const ColumnBlock& block, int top) {
  Tensor errors = at::empty(block.values.sizes(), block.values.options());
  const Tensor& anchors = block.anchors.defined() ? block.anchors : block.values;
  for (int64_t j = 0; j < errors.size(0); ++j) {
    block.codes[j].copy_(((block.values[j] / block.scale[j]).round() + block.zero[j]).clamp(0, top));
    errors[j].copy_(anchors[j] - block.scale[j] * (block.codes[j] - block.zero[j]));
    block.values.slice(0, j + 1).sub_(block.coupling[j].slice(0, j + 1).outer(errors[j]));
  }
  return errors;
}

Nearest nearest_centroids(const Tensor& points, const Tensor& centroids) {
  constexpr int64_t most_scores = int64_t{1} << 24;
  const Tensor norms = centroids.square().sum(1);
  std::vector<Tensor> parts;
  for (const Tensor& some : points.split(most_scores / centroids.size(0))) {
    parts.push_back(norms.addmm(some, centroids.t(), 1, -2).argmin(1));
  }
  const Tensor index = at::cat(parts);
  return {index, (points - centroids.index_select(0, index)).square().sum(1)};
}

}  // namespace vqround::reference
