#include "pipeline/quantize.h"

#include <c10/core/DeviceGuard.h>

#include "base/errors.h"
#include "base/log.h"
#include "calibration/openings.h"
#include "calibration/positions.h"
#include "files/atomic.h"
#include "files/digest.h"
#include "files/pages.h"
#include "kernels/dispatch.h"
#include "pipeline/finished.h"
#include "pipeline/output.h"
#include "plan/destination.h"
#include "plan/long_run.h"
#include "plan/start_device.h"
#include "stages/draft.h"
#include "stages/embeddings.h"
#include "stages/parts/choose_grid.h"
#include "stages/sensitivity.h"
#include "stages/text.h"
#include "stages/tune.h"

namespace vqround {
namespace {

void check_same_run(const Job& job, const Context& context) {
  const ProcessGroup& processes = context.processes;
  if (processes.size() == 1) return;
  const std::vector<std::string> runs = processes.exchange(join(context.folders()));
  const std::filesystem::path folder = job.store / TransformStage(context).folder();
  processes.all_or_none([&] {
    if (runs[processes.rank()] != runs[0])
      refuse("its model, text or settings are not those of rank 0: give all the same");
  });
  std::error_code error;
  if (processes.is_main()) create_directories(folder, error);
  if (error) fail("cannot create {}: {}", quote(folder), ascii_lower(error.message()));
  processes.any(false);
  processes.all_or_none([&] {
    if (!exists(folder, error)) {
      refuse("it does not see rank 0's work directory {}: give --work-dir a folder that all machines share",
             quote(job.plan.work_dir));
    }
  });
}

/// A trainer may delete or rename a checkpoint during a run. Its weights stay mapped, and the other files that the
/// output needs are copied now, to a hidden folder that lasts as long as the result of this function.
std::unique_ptr<StagedOutput> keep_small_files(Job& job) {
  if (job.checkpoint.gguf) return nullptr;
  auto copies = std::make_unique<StagedOutput>(job.plan.work_dir / "source", true);
  job.checkpoint.kept_files = copy_small_files(job.checkpoint.files(), copies->path());
  return copies;
}

/// Clusters purge scratch folders, and the error that follows names only the file that was missed.
void check_not_purged(const std::exception& error, const std::filesystem::path& work_dir) {
  const std::string message = ascii_lower(error.what());
  const auto says = [&](const std::string& words) { return message.find(words) != std::string::npos; };
  if (!says(std::string(work_format)) || !(says("no such file") || says("does not exist"))) return;
  fail(
      "files of the work directory {} were removed during the run: give the command again, with a --work-dir that "
      "nothing purges",
      quote(work_dir));
}

}  // namespace

Context context_for(const Job& job, const ProcessGroup& processes) {
  Context context(job.inputs(), processes);
  check_same_run(job, context);
  context.memory = job.memory;
  context.store = job.store;
  if (processes.is_main()) context.step_log = job.request.log;
  context.needs_codebooks = !job.request.codebooks.empty();
  return context;
}

TokenBatch calibration_batch(const Job& job, const Context& context) {
  if (job.text.windows.size() > 0 || !split_windows(job.settings()).reads_text()) return job.text.windows;
  const Tensor tokens = TextStage(context).run(job.checkpoint, job.text.own_text);
  return with_trained_openings(placed_windows(tokens, job.settings(), job.checkpoint.config), job.settings(),
                               job.checkpoint);
}

QuantizeResult run_recipe(const Job& job, const Context& planned) {
  const Settings& settings = job.settings();
  const TokenBatch windows = calibration_batch(job, planned);
  const Context on_text = planned.with_windows(windows);
  const FloatModel model = TransformStage(on_text).run(job.checkpoint);

  const SensitivityStage sensitivity(on_text);
  const CurvatureStage curvature(on_text);
  const GradientsStage gradients(on_text);
  StatisticStage::collect(model, {&sensitivity, &curvature, &gradients});
  const ModelGrid grid = {model.decoder.config,
                          choose_grid(model.decoder, settings.grid, settings.mix, job.budget, on_text),
                          job.scale_types};
  const Context context = on_text.with_types(*grid.config, grid.options);

  const Embeddings embeddings = EmbeddingsStage(context).run(model, grid);
  const RoundedModel start = InitializeStage(context).run(model, grid, embeddings);
  const bool needs_parameters =
      settings.tune.runs() || (job.request.eval_soft && learns_rounding(settings.tune.rounding));
  const Clustered clustered = needs_parameters ? ClusterStage(context).run(start) : Clustered{start};
  RoundedModel tuned = TuneStage(context).run(model, clustered);
  tuned.draft = DraftStage(context).run(model, grid);
  context.processes.shutdown();
  if (!context.processes.is_main())
    return {job.plan, context.log->times, 0, tuned.validation, {}, {}, context.log->reused};
  return publish(job, model, windows, clustered, tuned, context);
}

QuantizeResult run_job(Job& job, const ProcessGroup& processes) {
  const Device device = processes.device();
  if (processes.any(job.is_finished)) {
    processes.shutdown();
    return processes.is_main() ? finished_result(job, device) : QuantizeResult{job.plan, {}, 0, {}, {}, {}};
  }
  start_device(device);
  if (!device.is_cpu() && kernels_on(device) == Kernels::reference) warn_of_slow_solver(job.memory, device);
  release_heap();
  const std::unique_ptr<StagedOutput> copies = processes.is_main() ? keep_small_files(job) : nullptr;
  try {
    return run_recipe(job, context_for(job, processes));
  } catch (const std::exception& error) {
    check_watched_files();
    check_not_purged(error, job.plan.work_dir);
    throw;
  }
}

QuantizeResult quantize(const QuantizeRequest& request) {
  const Launch launch = read_launch();
  set_muted(launch.rank != 0);
  const Device device = select_device(request.device, launch.local_rank);
  const c10::DeviceGuard current(device);
  const ProcessGroup processes(device, launch);
  Job job;
  processes.all_or_none([&] { job = prepare(request, device, launch); });
  return run_job(job, processes);
}

}  // namespace vqround
