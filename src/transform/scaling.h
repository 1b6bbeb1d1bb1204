#pragma once

#include "model/block.h"

namespace vqround {

/// OmniQuant's equivalent scaling. The projections that read one input have their columns multiplied by a factor for
/// each channel, and the norm or projection that makes that input is divided by it.
///
/// Each is the logarithm of the factors, by the role of the last of its readers.
using ChannelScales = std::map<Role, Tensor>;

/// Zeros for each input that can be scaled exactly: not that of a norm which the stream itself passes, nor that
/// of an activation other than a gate or ReLU.
ChannelScales neutral_scales(const ModelConfig& config, Device device);

/// A block with the same function, which is differentiable by `scales`. Its weights are fp32.
Block rescaled(const Block& block, const ChannelScales& scales);

}  // namespace vqround
