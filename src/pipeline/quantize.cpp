#include "pipeline/quantize.h"

#include <c10/core/DeviceGuard.h>

#include "base/log.h"
#include "files/pages.h"
#include "pipeline/stages/stages.h"
#include "plan/device.h"

namespace vqround {

QuantizeResult run_recipe(const Job& job, const Context& planned) {
  const Settings& settings = job.settings();
  const TokenBatch windows = calibration_batch(job, planned);
  // Another device may sample other text, so the stages are stored under the tokens that they really read.
  const Context context = planned.with_folders(job.folders_for(windows));

  const FloatModel model = transform(job.checkpoint, settings, context);
  const Curvature curvature = find_curvature(model, windows, settings, context);
  const ModelGrid grid = choose_grid(job, model, windows, curvature, context);
  const Tables tables = round_tables(model, curvature, grid, settings, context);
  const RoundedModel start = initialize(model, windows, grid, tables, settings, context);
  const Clustered clustered = cluster(start, settings, context);
  const RoundedModel tuned = tune(model, windows, clustered, settings, context);

  context.processes.shutdown();
  if (!context.processes.is_main())
    return {job.plan, context.log->times, 0, tuned.validation, {}, {}, context.log->reused};
  return publish(job, model, clustered, tuned, context);
}

QuantizeResult quantize(const QuantizeRequest& request) {
  const Launch launch = read_launch();
  set_muted(launch.rank != 0);
  const Device device = select_device(request.device, launch.local_rank);
  const c10::DeviceGuard current(device);
  const ProcessGroup processes(device, launch);
  Job job;
  processes.all_or_none([&] { job = prepare(request, device, launch); });
  release_heap();
  return run_recipe(job, context_for(job, processes));
}

}  // namespace vqround
