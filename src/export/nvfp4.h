#pragma once

#include "export/parts.h"

namespace vqround {

// NVFP4 in compressed-tensors: layer_parts(), read_grid() and read_parts() for that type.

std::vector<Part> nvfp4_parts(const MatrixSpec& layer);
Grid read_nvfp4_grid(const Checkpoint& checkpoint, const MatrixSpec& layer);
Quantized read_nvfp4(const Checkpoint& checkpoint, const MatrixSpec& layer);

}  // namespace vqround
