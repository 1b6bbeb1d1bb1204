#include "base/log.h"
#include "pipeline/stages/stages.h"
#include "quant/initializer.h"
#include "quant/sensitivity.h"
#include "quant/widths.h"
#include "store/blockwise.h"
#include "tune/clipping.h"

namespace vqround {
namespace {

GridOptions measured_widths(Run& run) {
  const Settings& settings = run.settings();
  constexpr const char* name = "harm";
  const StageCache cache = run.cache(run.job.folders.sensitivity);
  const std::optional<FileLock> claim = cache.claim();
  run.timed("initialize", [&] {
    if (cache.has(name)) return;
    const int64_t fitting = run.job.memory.fitting_blocks(Phase::sensitivity);
    cache.save(name, {{name, measure_sensitivity(run.model.to(run.processes.device(), fitting),
                                                 run.windows(split_windows(settings).sensitivity), settings.grid,
                                                 fitting, settings.seed, run.processes)}});
  });
  const Tensor sensitivity = cache.load(name).at(name);
  return choose_widths(run.config(), settings.grid, settings.mix, [&](MatrixId id) {
    return sensitivity[id.block][static_cast<int64_t>(id.role)].item<double>();
  });
}

std::string widths_text(const Run& run) {
  std::string text;
  for (const MatrixSpec& layer : all_matrices(run.config())) text += std::to_string(run.job.grid.of(layer.id).bits);
  return text;
}

void round_blocks(const Run& run, const StageCache& cache, int64_t stored) {
  const Settings& settings = run.settings();
  const bool clips = settings.clipping.epochs > 0;
  Streams streams(run.model, run.windows(split_windows(settings).init),
                  clips ? Streams::Follow::both : Initializer::streams_for(settings.init),
                  run.allocator(Phase::initialize), run.processes);
  Initializer initializer(streams, run.job.grid, settings.init, run.job.scale_types);
  const Clipping clipping = {run.job.grid, settings.clipping, settings.tune, run.job.scale_types,
                             static_cast<uint64_t>(settings.seed)};

  const RoundedModel earlier = stored_blocks(run, cache);
  const auto replay = [&](int64_t index) { return with_rounding(run.model.blocks[index], earlier.block(index)); };
  const auto work = [&](int64_t index) {
    const Block& block = run.model.blocks[index];
    const RoundedBlock rounded = clips ? clipping.round_block(block, streams) : initializer.round_block(block);
    const bool is_soft = run.request.eval_soft || settings.tune.rounding != Learned::none;
    cache.save(block_file(index), block_tensors(rounded, run.config(), is_soft));
  };
  run_blockwise(run.model, streams, cache, {"initialize", stored, replay, work, settings.tune.checkpoint_seconds});
  if (initializer.raised_dampings() > 0)
    warn("{} Hessians needed more than init.damping", initializer.raised_dampings());
}

}  // namespace

RoundedModel stored_blocks(const Run& run, const StageCache& cache) {
  return {[&run, cache](int64_t index) {
    return read_block(cache.load(block_file(index)), run.config(), index, run.job.grid);
  }};
}

RoundedModel initialize(Run& run) {
  if (run.settings().mix.extra_bits > 0) run.job.grid = measured_widths(run);
  const StageCache cache = run.cache(run.job.folders.initialize);
  run.run_stage("initialize", cache, [&] {
    cache.build_on(widths_text(run));
    const int64_t stored = run.count_stored("initialize", [&](int64_t block) { return cache.has(block_file(block)); });
    if (stored < run.config().blocks) round_blocks(run, cache, stored);
    Streams::remove_snapshot(cache);
    return stored == run.config().blocks;
  });
  return stored_blocks(run, cache);
}

}  // namespace vqround
