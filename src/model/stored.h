#pragma once

#include "io/stored_tensor.h"
#include "kernels/tensor.h"

namespace vqround {

ScalarType scalar_type(DType type);

/// A read-only view of the stored bytes, in their own type, that keeps the file mapped.
Tensor as_tensor(const StoredTensor& stored);

/// Token ids, all rows of one length, as a tensor [B, T] of int64; and back.
Tensor token_tensor(const std::vector<std::vector<int32_t>>& rows);
std::vector<int32_t> token_list(const Tensor& row);

}  // namespace vqround
