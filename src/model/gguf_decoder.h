#pragma once

#include "model/decoder.h"
#include "model/gguf_model.h"

namespace vqround {

/// A decoder over the mapped file, on the CPU. A product decodes its matrix a tile at a time, and an embedding table
/// gets a token's row when that token first comes.
Decoder load_gguf_decoder(const GgufModel& model);

}  // namespace vqround
