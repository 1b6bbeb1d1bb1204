#pragma once

#include "export/scheme.h"
#include "grid/quantized.h"

namespace vqround {

/// Writes the weights and the config of a folder that mlx-lm loads.
void write_mlx_folder(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                      const std::filesystem::path& folder);

}  // namespace vqround
