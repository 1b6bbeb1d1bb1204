#pragma once

#include "model/nn/decoder.h"

namespace vqround {

/// The model of a folder in MLX's affine format, whether vqround or mlx-lm wrote it. Throws InputError for another
/// mode, and for a tensor that is missing or does not fit the config.
Decoder load_mlx_decoder(const Checkpoint& checkpoint);

}  // namespace vqround
