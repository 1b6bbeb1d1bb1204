#pragma once

#include "export/gguf/block_layouts.h"
#include "kernels/grid_type.h"

namespace vqround {

/// encode_block() for a lattice type. Throws if a vector of `values` is not one that the type allows.
void encode_lattice_block(GridType type, const BlockValues& values, std::span<uint8_t> block);

}  // namespace vqround
