#pragma once

#include "model/load/checkpoint.h"
#include "recipe/settings.h"

namespace vqround {

constexpr double fp32 = sizeof(float);

/// Drawing tokens from logits holds the probabilities, their running sums, and those again as doubles.
constexpr double drawing_copies = 6;

/// The buffers that a run's stages are made of. Where blocks or matrices differ, each is that of the largest.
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
  double joined_weights = 0;    ///< Of the matrices that read one input, which are solved as one.
  double layer_weights = 0;     ///< Of a soft layer, which several experts' matrices may share.
  double offset_copies = 0;     ///< That a graph keeps of them, on the way from the parameters.
  bool tunes_groups = false;    ///< Scales are tuned, and rows have several.
  bool counts_members = false;  ///< Some weights are hard, so each entry has a count of the soft ones.
  bool has_codebook = false;
  bool on_gpu = false;

  // These are bytes for each weight.
  double stored_weight = 0;
  double fixed_point = 0;
  double codebook_index = 0;
  double product_value = 0;    ///< For each operand of a product while tuning.
  double attention_value = 0;  ///< The same for attention.

  // And these are bytes.
  double embedding = 0;          ///< The embedding, or the head.
  double outer_weights = 0;      ///< Those of the two that are resident at once.
  double rounded_embedding = 0;  ///< One of the two as codes, with its grid. Zero if they stay float.
  double rounded_embeddings = 0;
  double embedding_hessian = 0;
  double embedding_chunk = 0;  ///< The rows of an embedding that the solver takes at a time.
  double head_tile = 0;
  double grid_trials = 0;  ///< What the search of a type's scales holds for some rows of a matrix, and of an embedding.
  double embedding_trials = 0;
  double capped_logits = 0;  ///< What capping the logits takes besides.
  double mean_graph = 0;     ///< No first few blocks keep more than this each, on average, for a backward pass.
  double float_block = 0;
  double block_vectors = 0;  ///< Its norms, biases and constants, which go to a GPU with it.
  double block_samples = 0;  ///< The rows that the trace keeps of its matrices.
  double tuned_block = 0;    ///< As fixed-point weights and their indices.
  double pinned = 0;         ///< Through which blocks go to a GPU.
  double hessian = 0;
  double output_hessians = 0;   ///< Those of all matrices, in fp32.
  double output_hessian = 0;    ///< That of one.
  double joined_hessians = 0;   ///< Those of matrices that are solved as one.
  double solver_chunk = 0;      ///< The rows that the solver takes at a time, in fp32.
  double tile = 0;              ///< The rows that a product decodes at a time.
  double logits = 0;            ///< As many as are held at a time.
  double window_state = 0;      ///< What passes from block to block.
  double window_forward = 0;    ///< What a forward pass through a block holds at its peak.
  double window_graph = 0;      ///< What it keeps for the backward pass.
  double window_gradients = 0;  ///< What that holds besides, at its peak.
  double window_writer_input = 0;
  double window_output = 0;  ///< Of the matrix with the most outputs.
  double window_routes = 0;  ///< Where a router sends its tokens.
  double expert_sums = 0;    ///< See expert_sum_bytes().
  double expert_batch = 0;   ///< What gathering their tokens, or solving them, takes beside those.
  double pass = 0;           ///< The positions and rotary angles of a window.
  double entry_sums = 0;     ///< The integers in which the CUDA kernels sum by entry of a layer's codebook.
  double twin = 0;           ///< What the twins expand of a matrix at a time. Zero with hand kernels.

  /// A block's scales, with its zeros or minima.
  double block_grids() const { return 2 * fp32 * block_groups + block_sub_scales; }

  /// A forward pass over a batch of some of `windows`, with a tile of its weights.
  double batch_forward(double windows) const { return pass + std::min(windows, batch_windows) * window_forward + tile; }

  /// What so many spilled hidden `states` take of a GPU: the batch at work, and the next one.
  double passing_batches(double states, double windows) const {
    return on_gpu ? states * std::min(windows, 2 * batch_windows) * window_state : 0;
  }
  /// Their snapshot on the disk, of which one part is there twice while it is being replaced.
  double snapshot(int states, int64_t windows) const;
  /// Turning a soft layer into what is stored. Unless it is hardened first, that takes arrays of floats.
  double storing(bool keeps_soft) const { return (keeps_soft ? 8 * fp32 : 3) * layer_weights + twin; }
  /// A block's indices and parameters.
  double block_factors() const { return codebook_index * block_weights + fp32 * block_parameters; }

  /// A block being tuned, beside its weights: parameters, gradients, Adam's two moments and the members; and the grids,
  /// with the same four for their scales.
  double tuning_state(bool tunes_scales) const {
    const double members = 2 * (has_codebook ? block_parameters : counts_members ? block_weights : 0);
    return fp32 * (4 * block_parameters + members + (tunes_scales ? 6 * block_groups : 0)) + block_grids();
  }

  /// The graph of one window through a block being tuned, with the offsets that it was decoded with.
  double kept_graph() const {
    return window_graph + offset_copies * fp32 * (has_codebook ? block_parameters : block_weights);
  }
  /// What the backward pass through a block takes beside its graph: activations' gradients, and a tile's.
  double backward_pass() const {
    return window_gradients + (product_value < fp32 ? 1.5 : 1) * tile + (tunes_groups ? tile : 0) +
           std::max(twin, entry_sums);
  }
};

/// Worked out from the shapes alone. `halves_attention` is as in Pass.
Buffers buffer_sizes(const Checkpoint& checkpoint, const Settings& settings, bool on_gpu, bool uses_twins = false,
                     bool halves_attention = false);

/// How many values a block has that are neither matrices nor norms. They go to the device with it.
int64_t constant_values(const ModelConfig& config, const BlockSpec& block);

/// Rounding `rows` bytes of a matrix, whose search for scales takes `trials`.
double rounding_bytes(double rows, double trials, bool solves);

}  // namespace vqround
