#pragma once

#include "quant/rounded.h"
#include "store/stage_cache.h"

namespace vqround {

/// What a stage makes of one block.
struct RoundedBlock {
  std::map<MatrixId, Rounded> layers;
  /// The float tensors that are no longer the checkpoint's: see model/floats.h.
  Tensors floats;
  /// sample_rows() of each matrix that was rounded, by which its error is reported.
  std::map<MatrixId, Tensor> samples;
};

constexpr int64_t most_sampled_rows = 32;

/// At most so many evenly spaced rows, as a view.
Tensor sample_rows(const Tensor& matrix);
/// The same rows, as a copy in fp32.
Tensor sample_rows(const Linear& linear);

/// `block` with the hardened layers and the floats of `rounded`.
Block with_rounding(const Block& block, const RoundedBlock& rounded);

// In a file, tensors go by the names of their modules, so one file may hold any number of blocks.

void add_layer(LazyTensors& tensors, const std::string& name, const Grid& grid, LazyTensor position);
/// Stores a tuned layer in one bit per weight. Reading it back also needs its initial rounding.
void add_tuned_layer(LazyTensors& tensors, const std::string& name, const Grid& grid, LazyTensor parity);
void add_floats(LazyTensors& tensors, const Tensors& floats);

/// Without `is_soft`, the layers are stored as codes, in half the space.
LazyTensors block_tensors(const RoundedBlock& block, const ModelConfig& config, bool is_soft);

/// What add_layer() stored, given the layer's own options.
Rounded read_layer(const Tensors& stored, const std::string& name, const GridOptions& options);

/// Block `index` from a file's tensors, with all the floats that the file has. Tuned layers need their `start`.
RoundedBlock read_block(const Tensors& stored, const ModelConfig& config, int64_t index, const GridOptions& grid,
                        const RoundedBlock& start = {});

}  // namespace vqround
