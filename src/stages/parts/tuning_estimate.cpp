#include "stages/parts/tuning_estimate.h"
#include "tune/vocabulary_sample.h"

namespace vqround {
namespace {

StageMemory reconstructing(const Buffers& b, const RunOutline& run) {
  const double windows = run.owned(run.split.teacher);
  const double stepping = b.kept_graph() + b.backward_pass() + b.pass + 6 * b.window_state;
  const double advancing = std::max(b.float_block, 3 * b.block_weights) + b.batch_forward(windows);
  const double passing = b.passing_batches(2, windows);
  return {.host = b.pinned,
          .device = b.tuned_block + b.tuning_state(run.settings.tune.scale_rate > 0) + passing +
                    std::max({stepping, advancing, b.storing(run.hardware.keeps_soft)}),
          .spillable = 2 * windows * b.window_state,
          .passing = passing};
}

StageMemory distilling(const Buffers& b, const RunOutline& run) {
  const double stream = b.window_state * run.config.streams_width() / run.config.state_width;
  const double block_inputs_and_ends = (b.blocks + 2) * b.window_state + 2 * stream + b.pass;
  // Both models' logits and their logarithms, the teacher's probabilities, and what the gradient is made of.
  const double comparing = (b.on_gpu ? 7 : 3) * b.logits + b.capped_logits + b.head_tile + 2 * b.window_state;
  const double stepping = block_inputs_and_ends + std::max(b.backward_pass(), comparing);
  const double loading = 8 * b.layer_weights;
  // A block that is not kept has its graph made again.
  // On a CPU the grids stay or go with their block, and only the rows of the embedding that are looked up are resident.
  const double moving_grids = b.on_gpu ? 0 : b.block_grids(), tuned_block = b.tuned_block + moving_grids;
  const double passing = b.blocks_in_transit * tuned_block;
  const bool stays_mapped =
      run.settings.init.compact && run.settings.codebook.keep_remainder && learns_rounding(run.settings.tune.rounding);
  return {.host = b.pinned,
          .device = b.outer_weights + (b.on_gpu ? b.rounded_embeddings : b.rounded_embedding) +
                    b.blocks * (b.tuning_state(run.settings.tune.scale_rate > 0) - moving_grids) +
                    std::max({stepping, loading, b.storing(run.hardware.keeps_soft)}) + passing + b.kept_graph(),
          .spillable = b.block_equivalents * tuned_block,
          .per_block = b.kept_graph() - b.window_graph + b.mean_graph - b.window_state,
          .passing = passing + b.kept_graph(),
          .disk_share = stays_mapped ? b.block_weights / 4 / tuned_block : 1};
}

}  // namespace

std::optional<StageEstimate> estimate_tuning(const RunOutline& run) {
  const TuneOptions& tune = run.settings.tune;
  if (!tune.runs()) return {};
  const Buffers& b = run.buffers;
  const bool is_whole = tune.objective == Target::model, is_learned = learns_rounding(tune.rounding),
             tunes_scales = tune.scale_rate > 0;
  StageEstimate estimate = {.memory = is_whole ? distilling(b, run) : reconstructing(b, run)};

  const double bit_plane = is_learned ? run.sums.weights / 8 : 0;
  const double parameters = fp32 * b.block_equivalents * b.block_parameters,
               scales = tunes_scales ? fp32 * b.block_equivalents * b.block_groups : 0;
  estimate.stored = (run.hardware.keeps_soft ? 16 : 1) * bit_plane + (tunes_scales ? run.grid_bytes() : 0) +
                    run.small_tensor_bytes() + (b.has_codebook ? parameters : 0);
  const double checkpoint =
      3 * (parameters + scales) + (tune.harden ? 2 * bit_plane : 0) + 5 * entry_bytes * run.sums.stacks;
  // Of the result and the checkpoint, one at a time is there twice while it is being replaced.
  estimate.stored_at_work = checkpoint + std::max(estimate.stored, checkpoint);
  if (!is_whole)
    estimate.stored_at_work = estimate.stored_at_work / b.block_equivalents + b.snapshot(2, run.split.teacher.size());

  const auto steps = static_cast<double>(tune.steps * tune.batch),
             held_out = static_cast<double>(run.split.validation.size());
  // Only the weights that are still soft need a gradient, unless the scales of groups are tuned.
  const double of_weights = b.tunes_groups ? 1 : !is_learned ? 0 : tune.harden ? std::min(4 * tune.soft_share, 1.0) : 1;
  const double checked = std::clamp(steps / 8, (tune.back_off ? 3 : 2) * held_out, 16 * held_out) + held_out;
  // Drawing a sample of the vocabulary takes the teacher's whole head.
  const auto vocabulary = run.config.head.outputs;
  const double heads = samples_vocabulary(tune.vocabulary, vocabulary) ? 1 + 3.0 * tune.vocabulary / vocabulary : 3;
  estimate.operations = run.passes(&Operations::tuning, steps, 2 + of_weights, is_whole ? heads : 0) +
                        run.passes(&Operations::tuning, checked, 1, is_whole ? 2 : 0);
  estimate.operations.elementwise += 300 * steps * run.sums.weights;
  if (is_whole) estimate.repeated = run.passes(&Operations::tuning, steps, 1, 0);
  if (!is_whole) estimate.operations += run.passes(&Operations::plain, run.split.teacher.size(), 2, 0);
  return estimate;
}

}  // namespace vqround
