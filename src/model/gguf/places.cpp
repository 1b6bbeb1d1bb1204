#include "model/gguf/places.h"

namespace vqround {

std::array<Tensor, 2> split_in_two(const Tensor& matrix, const GgufSplit& split) {
  if (split.heads == 0) return {matrix.slice(0, 0, split.rows), matrix.slice(0, split.rows)};
  const Tensor heads = matrix.unflatten(0, {split.heads, -1});
  return {heads.slice(1, 0, split.rows).mT(), heads.slice(1, split.rows)};
}

Tensor joined_again(const Tensor& first, const Tensor& second, const GgufSplit& split) {
  if (split.heads == 0) return at::cat({first, second});
  return at::cat({first.unflatten(0, {split.heads, -1}).mT(), second.unflatten(0, {split.heads, -1})}, 1).flatten(0, 1);
}

}  // namespace vqround
