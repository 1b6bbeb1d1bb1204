#include "calibration/split.h"

#include <algorithm>
#include <cmath>

namespace vqround {
namespace {

int64_t share_of(const Settings& settings, double wanted, int64_t most) {
  if (wanted == 0 || (settings.calibration.reclaim && !settings.tune.runs())) return 0;
  return std::min(std::max<int64_t>(std::llround(wanted * settings.calibration.samples), 1), most);
}

}  // namespace

// With very few windows, initialization keeps one, and then validation.
int64_t held_out_windows(const Settings& settings) {
  return share_of(settings, settings.calibration.validation_share, settings.calibration.samples - 1);
}

bool checks_result(const Settings& settings) { return settings.tune.runs() && held_out_windows(settings) == 0; }

WindowSplit split_windows(const Settings& settings) {
  const CalibrationOptions& options = settings.calibration;
  const MixOptions& mix = settings.mix;
  const int64_t tune_end = options.samples - held_out_windows(settings);
  const int64_t fresh = share_of(settings, options.tune_share, tune_end - 1);
  WindowSplit split;
  split.tune_share = {tune_end - fresh, tune_end};
  const int64_t enough_to_initialize = (options.init_tokens + options.seqlen - 1) / options.seqlen;
  if (settings.init.compensate || settings.clipping.epochs > 0)
    split.init = {0, std::clamp(enough_to_initialize, tune_end - fresh, tune_end)};
  if (settings.init.compensate) split.gradients = {0, std::min(split.init.end, settings.init.gradient_windows)};

  constexpr int64_t draft_tokens = 32768;
  if (settings.init.compensate && mix.all_parts)
    split.draft = {0, std::min(split.init.end, (draft_tokens + options.seqlen - 1) / options.seqlen)};
  constexpr int64_t enough_to_rank_layers = 16;
  const WindowRange first_few = {0, std::min(tune_end - fresh, enough_to_rank_layers)};
  if (mix.extra_bits > 0 && !mix.by_rules) split.sensitivity = first_few;
  const bool rounds_head = mix.head || (mix.is_head_open && settings.grid.traits().has_quantized_head());
  if ((mix.has_size() && !mix.by_rules) || (rounds_head && settings.init.compensate)) split.curvature = first_few;
  if (settings.tune.runs()) {
    split.tune = {tune_end - std::min(fresh > 0 ? fresh : tune_end, settings.tune.steps * settings.tune.batch),
                  tune_end};
    split.validation = {tune_end, options.samples};
    split.teacher = {split.tune.begin, options.samples};
  }
  return split;
}

}  // namespace vqround
