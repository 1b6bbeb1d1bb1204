#pragma once

#include <string>
#include <vector>

#include "base/dtype.h"
#include "kernels/grid_type.h"
#include "vqround/export.h"

namespace vqround {

/// What an output format can hold. The code outside a format's own writer asks this, and not for the format's name.
struct FormatTraits {
  std::string_view name;  ///< On the command line and in records.
  /// It is one file in llama.cpp's terms, with the tokenizer inside. Any other is a Hugging Face folder.
  bool is_gguf = false;
  bool is_packed = true;              ///< It stores codes, so its size follows from the grid.
  bool quantizes_embeddings = false;  ///< The embedding and the head need not stay float.
  bool mixes_widths = true;           ///< Layers may differ in width, or stay float.
  bool holds_any_mixer = true;        ///< Experts and delta nets too.
  bool has_one_expert_grid = false;   ///< Loaders take all experts on one symmetric integer grid.
  /// It holds the text model alone, and each tensor has its own type. In the others, what runtimes fuse shares one.
  bool is_for_one_runtime = false;
  std::optional<DType> scale_type = {};  ///< Of an integer grid. Empty means the type that the model runs in.
};

const FormatTraits& traits_of(Format format);
/// In the order of the enumerators.
const std::vector<std::string>& format_names();

/// The format that is written for `type` unless another is asked for.
Format native_format(GridType type);
/// Throws InputError, with the remedy, if `format` cannot hold `type`.
void check_type_format(GridType type, Format format);
/// The type in which `format` keeps the scales of a model that runs in `model_type`.
inline DType stored_scale_type(Format format, DType model_type) {
  return traits_of(format).scale_type.value_or(model_type);
}

}  // namespace vqround
