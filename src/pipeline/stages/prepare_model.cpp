#include "base/progress.h"
#include "files/pages.h"
#include "model/sampling.h"
#include "model/stored.h"
#include "pipeline/stages/stages.h"
#include "transform/rotation.h"

namespace vqround {

void sample_text(Run& run) {
  const Settings& settings = run.settings();
  if (!split_windows(settings).reads_text() || run.job.windows.defined()) return;
  constexpr const char* name = "windows";
  const StageCache cache = run.cache(run.job.folders.text);
  const std::optional<FileLock> claim = cache.claim();
  run.timed("initialize", [&] {
    if (cache.has(name)) return;
    LazyTensors tensors;
    if (run.processes.is_main()) {
      const Decoder model = run.model.to(run.processes.device(), run.job.memory.fitting_blocks(Phase::sample));
      tensors[name] = own_text_windows(model, run.job.first_token, settings.calibration.samples,
                                       settings.calibration.seqlen, settings.seed);
    }
    cache.save(name, tensors);
  });
  // Another device may sample other tokens, so the later stages go by those that were stored.
  Job& job = run.job;
  job.windows = cache.load(name).at(name).clone();
  job.folders =
      stage_folders(job.weights_digest, settings, job.windows, job.first_token, job.scale_types, run.request.eval_soft);
}

void transform(Run& run) {
  if (!run.settings().transform.rotate) return;
  const int64_t blocks = run.config().blocks;
  const auto file_of = [&](int64_t part) { return part < blocks ? block_file(part) : "outside"; };
  const StageCache cache = run.cache(run.job.folders.transform);
  run.run_stage("transform", cache, [&] {
    const Rotation rotation(run.job.checkpoint, run.settings().seed, run.processes.device());
    bool was_stored = true;
    Progress progress("transform", blocks + 1);
    for (int64_t part = 0; part <= blocks; ++part, progress.advance()) {
      if (cache.has(file_of(part))) continue;
      was_stored = false;
      Tensors turned;
      if (run.processes.is_main()) turned = part < blocks ? rotation.block(part) : rotation.outside_blocks();
      cache.save(file_of(part), {turned.begin(), turned.end()});
      release_pages();
    }
    return was_stored;
  });

  Checkpoint& checkpoint = run.job.checkpoint;
  checkpoint.config = rotated_config(checkpoint.config);
  for (int64_t part = 0; part <= blocks; ++part) {
    for (const auto& [name, values] : cache.load(file_of(part))) checkpoint.tensors[name] = as_stored(values);
  }
  run.model = load_decoder(checkpoint);
  release_pages();
}

}  // namespace vqround
