#include "plan/disk_estimate.h"

#include "plan/budget.h"
#include "plan/buffers.h"

namespace vqround {
namespace {

/// How many streams a snapshot of initialization holds.
double stored_streams(const Settings& settings) {
  return settings.clipping.epochs > 0 || settings.init.drift > 0 ? 2 : 1;
}

}  // namespace

double stage_file_bytes(const Checkpoint& checkpoint, const Settings& settings) {
  const Buffers b = buffer_sizes(checkpoint, settings, /*on_gpu=*/false);
  const WindowSplit split = split_windows(settings);
  const bool is_learned = settings.tune.rounding != Learned::none;
  const double codes = b.block_equivalents * b.block_weights;
  const double start =
      (is_learned ? 2 : 1) * codes + b.block_equivalents * (2 * fp32 * b.block_groups + b.block_sub_scales);
  const double rotated = settings.transform.rotate ? b.block_equivalents * b.float_block + 2 * b.table : 0;
  const double factors = is_learned ? b.block_equivalents * b.block_factors() : 0;
  const double kept = start + rotated + factors + b.rounded_tables;
  // A snapshot or checkpoint is there twice while it is being replaced.
  const double snapshots = 2 * stored_streams(settings) * split.init.size() * b.window_state;
  if (!settings.tune.runs()) return kept + snapshots;

  const double teacher = split.teacher().size() * b.window_state;
  const double parameters_and_moments = 3 * fp32 * b.block_parameters;
  const double state = parameters_and_moments + (settings.tune.harden ? b.fixed_point * b.block_weights : 0);
  if (settings.tune.objective == Target::block) return kept + codes + std::max(snapshots, 4 * teacher + 2 * state);
  const double checkpoints = b.block_equivalents * (state + std::max(state, b.block_weights));
  return kept + codes + teacher + std::max(snapshots, checkpoints);
}

}  // namespace vqround
