#pragma once

#include "device/tensor.h"
#include "model/spec/tensor_spec.h"

namespace vqround {

/// The two tensors in which a GGUF file holds `matrix`, and the way back from the rows of both.
std::array<Tensor, 2> split_in_two(const Tensor& matrix, const GgufSplit& split);
Tensor joined_again(const Tensor& first, const Tensor& second, const GgufSplit& split);

}  // namespace vqround
