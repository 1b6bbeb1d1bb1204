#pragma once

#include <functional>

#include "device/tensor.h"
#include "weights/stored_tensor.h"

namespace vqround {

ScalarType scalar_type(DType type);
DType stored_type(ScalarType type);

/// A read-only view of the stored bytes, in their own type, that keeps the file mapped. A tensor that is not plain is
/// decoded whole; model/load/decoding.h does that in tiles.
Tensor as_tensor(const StoredTensor& stored);

/// The bytes of a tensor on the host, which stays alive with them.
StoredTensor as_stored(const Tensor& tensor);

/// Calls `visit` with one part of the bytes after another, and leaves no mapped page resident.
void visit_bytes(const StoredTensor& stored, const std::function<void(std::span<const std::byte>)>& visit);

/// Token ids, all rows of one length, as a tensor [B, T] of int64.
Tensor token_tensor(const std::vector<std::vector<int32_t>>& rows);

}  // namespace vqround
