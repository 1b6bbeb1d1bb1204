#pragma once

#include "export/scheme.h"
#include "grid/quantized.h"
#include "vqround/export.h"

namespace vqround {

// The first six need only config.json: the checkpoint may come from read_config().

/// Throws InputError, with the remedy, if `output`'s format cannot hold this model on this grid.
void check_format(const Checkpoint& source, const GridOptions& grid, const Output& output);

/// The types to round scales to before choosing codes, so that `format` holds the weights exactly.
ScaleTypes scale_types(const Checkpoint& source, Format format);

/// What `layer` takes in the output, given its own scheme; and what a tensor takes that stays float.
uint64_t layer_bytes(const Scheme& scheme, const MatrixSpec& layer);
uint64_t float_bytes(const Checkpoint& source, const TensorSpec& tensor, Format format);

/// The size of the weights on disk, and the bits that each weight of the blocks takes there with its scale and zero.
/// For GGUF it is that of the whole file, with the tokenizer if `source` has one.
struct OutputSize {
  uint64_t bytes = 0;
  double bits_per_weight = 0;
};
OutputSize output_size(const Checkpoint& source, const GridOptions& grid, const Output& output);

/// Tells the user how the format changes the model, and where it will not load.
void remark_on_format(const Checkpoint& source, const GridOptions& grid, const Output& output);

/// Warns of the tensors beside the decoder that the output leaves out, and says why.
void remark_on_parts(const Checkpoint& source, const GridOptions& grid, const Output& output, bool with_projector);

/// Fills the existing `folder` with the model: `layers`, and `source`'s float tensors and
/// other files. Works one tensor at a time. Returns ExportResult::scale_error.
double write_model(const Checkpoint& source, const ModelLayers& layers, const Output& output,
                   const std::filesystem::path& folder);

/// The layers of a compressed-tensors or GPTQ checkpoint. Throws InputError for one that write_model() could not
/// have written: at once for its config and grids, and for a layer's codes when they are read.
ModelLayers read_layers(const Checkpoint& checkpoint);

}  // namespace vqround
