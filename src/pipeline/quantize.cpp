#include "pipeline/quantize.h"

#include <c10/core/DeviceGuard.h>

#include "base/log.h"
#include "files/memory.h"
#include "model/floats.h"
#include "pipeline/publish.h"
#include "pipeline/records.h"
#include "pipeline/stages/stages.h"
#include "plan/destination.h"
#include "plan/device.h"

namespace vqround {
namespace {

/// A stage's name and its result.
using Milestones = std::vector<std::pair<std::string, RoundedModel>>;

void write_output(Run& run, const RoundedModel& start, const RoundedModel& rounded) {
  const Job& job = run.job;
  QuantizeResult& result = run.result;
  Tensors floats;
  for (int64_t index = 0; index < run.config().blocks; ++index) floats.merge(rounded.block(index).floats);
  const Checkpoint source = with_floats(job.checkpoint, floats);
  const ModelLayers layers = {
      job.grid, [&](const MatrixSpec& layer) { return harden(rounded.block(layer.id.block).layers.at(layer.id)); }};

  const OutputSize size = output_size(source, job.grid, job.output);
  result.plan.bits_per_weight = size.bits_per_weight;
  result.plan.disk_bytes = size.bytes;
  result.runtimes = runtimes(source, job.grid, job.output);
  result.work_dir_bytes = folder_bytes(job.store);
  Publication publication(job.output);
  run.timed("export", [&] {
    publication.add_model(source, layers);
    if (!is_single_file(job.output)) publication.add_text(trace_file, trace(run, start, rounded));
  });
  result.peak_memory_bytes = peak_memory();
  publication.add_text(record_file, run_record(result, job.output));
  publication.commit();
}

void measure_output(Run& run, const RoundedModel& written, const Milestones& milestones) {
  QuantizeResult& result = run.result;
  result.eval = measure(run, written, false);
  for (const auto& [stage, rounded] : milestones) {
    if (!run.request.eval_soft) break;
    const std::vector<EvalResult> soft = measure(run, rounded, true);
    const std::vector<EvalResult> hard =
        stage == (run.settings().tune.runs() ? "tune" : "initialize") ? result.eval : measure(run, rounded, false);
    for (size_t i = 0; i < soft.size(); ++i)
      result.soft_eval.push_back({stage, soft[i].data, soft[i].perplexity, hard[i].perplexity});
  }
}

}  // namespace

QuantizeResult run_recipe(Run& run) {
  const TuneOptions& tuning = run.settings().tune;
  sample_text(run);
  transform(run);
  const RoundedModel start = initialize(run);
  RoundedModel rounded = start;
  Milestones milestones = {{"initialize", start}};
  if (tuning.runs() || (run.request.eval_soft && tuning.rounding != Learned::none)) {
    const Clustered clustered = cluster(run, start);
    milestones.emplace_back("cluster", untuned(clustered));
    if (tuning.runs()) rounded = milestones.emplace_back("tune", tune(run, clustered)).second;
  }
  run.processes.shutdown();
  if (!run.processes.is_main()) return run.result;

  write_output(run, start, rounded);
  if (run.request.eval.empty()) return run.result;
  // Measuring comes after writing, so that stopping it loses nothing.
  measure_output(run, rounded, milestones);
  run.result.peak_memory_bytes = peak_memory();
  update_record(run.job.output, run_record(run.result, run.job.output));
  return run.result;
}

QuantizeResult quantize(const QuantizeRequest& request) {
  const Launch launch = read_launch();
  set_muted(launch.rank != 0);
  const Device device = select_device(request.device, launch.local_rank);
  const c10::DeviceGuard current(device);
  Run run(request, device, launch);
  return run_recipe(run);
}

}  // namespace vqround
