#pragma once

#include "grid/options.h"
#include "model/load/checkpoint.h"
#include "vqround/quantize.h"

namespace vqround {

/// `request` with a definite grid type, and with the format and the type of the head that this implies.
///
/// An open type becomes the K type of the recipe's width if the format is GGUF and nothing asks for what only an
/// integer grid has. One of llama.cpp's types turns the default format into GGUF.
QuantizeRequest settle_grid_type(QuantizeRequest request);

/// Gives tune.ggml_scales its rates. If no layer has a soft rounding, tunes only scales and gains; or else switches
/// tuning off, and says so.
void settle_tuning(QuantizeRequest& request, const ModelConfig& config);

/// Decides a transform.rotate that is `auto`. Rotation pays where each row has one grid of up to 4 bits, because a few
/// large weights then make the grid coarse for all others. Models with layer norms, such as GPT-2, gain nothing from
/// it, and a rotated copy of a mixture of experts would take too much disk for a default.
void settle_rotation(QuantizeRequest& request, const ModelConfig& config);

/// Gives MLX's grid its usual groups of 64, or of 32 where a row needs that. Switches grid.all_parts off for a model or
/// a format that has no such parts, so that its stages' digests do not have it.
void settle_for_model(QuantizeRequest& request, const Checkpoint& model);

/// Makes an integer grid symmetric, and says so, where the format holds the model's experts on no other.
/// Throws InputError for a fractional width that would give them different widths in such a format.
void settle_for_experts(QuantizeRequest& request, const ModelConfig& config);

/// Tells the user if rows had to fall back to another type, which makes the file larger than its type suggests.
void remark_on_fallbacks(const ModelConfig& config, const GridOptions& grid);

}  // namespace vqround
