#pragma once

#include <set>

#include "export/format_traits.h"
#include "grid/options.h"
#include "model/load/checkpoint.h"
#include "model/spec/layout.h"
#include "vqround/export.h"

namespace vqround {

/// How a file holds the quantized layers.
struct Scheme {
  Format format = Format::compressed_tensors;
  /// As stored. It may have more bits or smaller groups than the grid that the weights were rounded to.
  GridOptions grid;
  DType scale_type = DType::f32;
  bool is_gptq_v1 = false;

  const FormatTraits& traits() const { return traits_of(format); }
  /// That of one layer, in which `grid.bits` is its width.
  Scheme of(const MatrixSpec& layer) const { return {format, grid.of(layer.id), scale_type, is_gptq_v1}; }

  /// GPTQ's first version stores each zero less one.
  int zero_offset() const { return is_gptq_v1 ? 1 : 0; }
  /// How many weights of a row of `layer` share a scale, and how many scales the row has.
  int64_t group_size(const MatrixSpec& layer) const { return grid.group_size > 0 ? grid.group_size : layer.inputs; }
  int64_t groups(const MatrixSpec& layer) const { return layer.inputs / group_size(layer); }
};

/// The blocks' matrices, but for those that `grid` leaves in float.
std::vector<MatrixSpec> quantized_layers(const ModelConfig& config, const GridOptions& grid);
/// The embeddings that `grid` quantizes, and then those matrices.
std::vector<MatrixSpec> quantized_matrices(const ModelConfig& config, const GridOptions& grid);
/// All other tensors of the model, with the float layers last.
std::vector<TensorSpec> unquantized_tensors(const ModelConfig& config, const GridOptions& grid);

/// The grid of each matrix of a `draft` head whose type is `type`.
GridOptions draft_grid(const ModelConfig& draft, GridType type, bool search = false);

/// The widths that the routed experts have on `grid`.
std::set<int64_t> expert_widths(const ModelConfig& config, const GridOptions& grid);

/// The scheme in which the most runtimes load weights on `grid` as `output` asks.
/// Throws InputError, with the remedy, if the format cannot hold them.
Scheme choose_scheme(const Checkpoint& source, const GridOptions& grid, const Output& output);

}  // namespace vqround
