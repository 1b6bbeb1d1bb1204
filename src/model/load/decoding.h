#pragma once

#include "model/nn/linear.h"
#include "weights/stored_tensor.h"

namespace vqround {

/// The rows of `stored`, whose last dimension counts its columns, however the files hold them. Codes are decoded a
/// tile at a time, on the device that the matrix has been moved to. Like transformers, that rounds to `stored.type`.
std::shared_ptr<const Linear> stored_linear(const StoredTensor& stored);

/// Calls `visit` with some rows of `linear` after the others, as contiguous tensors of `type`.
void visit_rows(const Linear& linear, ScalarType type, const std::function<void(const Tensor&)>& visit);

}  // namespace vqround
