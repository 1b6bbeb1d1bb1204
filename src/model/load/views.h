#pragma once

#include "model/spec/spec.h"
#include "weights/stored_tensor.h"

namespace vqround {

/// The shape of the stored tensor that holds `tensor`.
std::vector<int64_t> stored_shape(const TensorSpec& tensor);

/// "[2, 3]", for messages.
std::string shape_text(const std::vector<int64_t>& shape);

/// Throws InputError unless `stored`, which has the name `name`, has the shape that the config gives it.
void check_shape(const StoredTensor& stored, const std::string& name, const std::vector<int64_t>& shape);

/// `tensor` as a view of `stored`, which has stored_shape(). Only rows of zeros in front make it a copy.
StoredTensor view_in(StoredTensor stored, const TensorSpec& tensor);

/// The shape of the stack that may hold `tensor`, an expert's matrix or bias, in floats or `as_codes`.
std::vector<int64_t> stack_shape(const TensorSpec& tensor, bool as_codes = false);
/// The tensor as a view of `stored`, which has that shape.
StoredTensor view_in_stack(StoredTensor stored, const TensorSpec& tensor);

/// A decoded copy of two matrices of one shape and type, side by side.
StoredTensor side_by_side(const StoredTensor& left, const StoredTensor& right);

}  // namespace vqround
