#pragma once

#include "model/checkpoint.h"
#include "recipe/settings.h"

namespace vqround {

constexpr double fp32 = sizeof(float);

/// The buffers that a run's phases are made of. Where blocks or matrices differ, each is that of the largest.
struct Buffers {
  // These are counts.
  double blocks = 0;
  double block_equivalents = 0;  ///< How many of the largest block hold as many weights as the model.
  double blocks_in_transit = 0;  ///< On a GPU, the next block arrives while one is at work.
  double batch_windows = 0;      ///< That run through a block together.
  double block_weights = 0;
  double block_groups = 0;      ///< That have a float scale.
  double block_sub_scales = 0;  ///< With the sub-minima; a byte each.
  double block_parameters = 0;  ///< That stand for its rounding.
  double matrix_weights = 0;
  bool has_codebook = false;

  // These are bytes for each weight.
  double stored_weight = 0;
  double fixed_point = 0;
  double codebook_index = 0;

  // And these are bytes.
  double table = 0;          ///< The embedding, or the head.
  double outer_weights = 0;  ///< Those of the two that are resident at once.
  double rounded_table = 0;  ///< One of the two as codes, with its grid. Zero if they stay float.
  double rounded_tables = 0;
  double table_hessian = 0;
  double float_block = 0;
  double tuned_block = 0;  ///< As fixed-point weights and their indices.
  double pinned = 0;       ///< Through which blocks go to a GPU.
  double hessian = 0;
  double solver_chunk = 0;    ///< The rows that the solver takes at a time, in fp32.
  double tile = 0;            ///< The rows that a product decodes at a time.
  double logits = 0;          ///< As many as are held at a time.
  double window_state = 0;    ///< What passes from block to block.
  double window_forward = 0;  ///< What a forward pass through a block holds at its peak.
  double window_graph = 0;    ///< What it keeps for the backward pass.
  double window_writer_input = 0;

  /// A forward pass over a batch of some of `windows`, with the tiles of its weights.
  double batch_forward(double windows) const { return std::min(windows, batch_windows) * window_forward + 2 * tile; }

  /// A block's indices and parameters.
  double block_factors() const { return codebook_index * block_weights + fp32 * block_parameters; }

  /// A block being tuned, beside its weights: parameters, gradients, Adam's two moments and the members; and the grids.
  double tuning_state() const {
    return fp32 * (6 * block_parameters + (has_codebook ? 0 : 2 * block_weights) + 8 * block_groups) + block_sub_scales;
  }

  /// The graph of one window through a block being tuned, with the offsets that it was decoded with.
  double kept_graph() const { return window_graph + 3 * fp32 * (has_codebook ? block_parameters : block_weights); }
  double backward_pass() const { return kept_graph() + window_forward + 4 * tile; }
};

/// Worked out from the shapes alone.
Buffers buffer_sizes(const Checkpoint& checkpoint, const Settings& settings, bool on_gpu);

/// How many values a block has that are neither matrices nor norms. They go to the device with it.
int64_t constant_values(const BlockSpec& block);

}  // namespace vqround
