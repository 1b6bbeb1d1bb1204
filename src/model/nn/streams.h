#pragma once

#include "model/nn/block.h"

// The joins of a model with n residual streams. `streams` is [..., n × D], and `block` has the join's tensors.

namespace vqround {

/// The one stream [..., D] that a branch, or the head, reads.
Tensor read_streams(const Block& block, const JoinSpec& join, const Tensor& streams);

/// The streams with a branch's output [..., D] added.
Tensor add_to_streams(const Block& block, const JoinSpec& join, const Tensor& streams, const Tensor& written);

}  // namespace vqround
