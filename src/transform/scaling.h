#pragma once

#include "model/block.h"

namespace vqround {

/// OmniQuant's equivalent scaling. The matrices that read one input have their columns multiplied by a factor for
/// each channel, and the norm or matrix that makes that input is divided by it.
///
/// Each is the logarithm of the factors, by the index of the last matrix that reads the input.
using ChannelScales = std::map<int64_t, Tensor>;

/// Zeros for each input that can be scaled exactly: that of a branch with an input norm, and that of a writer whose
/// mixer has linear_outputs(). Branches with float_readers() are left as they are.
ChannelScales neutral_scales(const BlockSpec& block, Device device);

/// A block with the same function, which is differentiable by `scales`. The weights that change are fp32.
Block rescaled(const Block& block, const ChannelScales& scales);

}  // namespace vqround
