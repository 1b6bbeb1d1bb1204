#include "pipeline/output.h"
#include "base/log.h"
#include "device/discovery.h"
#include "files/memory.h"
#include "model/nn/floats.h"
#include "pipeline/finished.h"
#include "pipeline/publish.h"
#include "pipeline/records.h"
#include "plan/destination.h"
#include "plan/earlier_run.h"
#include "plan/fit.h"
#include "plan/locate.h"
#include "stages/cluster.h"
#include "stages/eval.h"
#include "stages/export.h"
#include "stages/parts/trace.h"

namespace vqround {
namespace {

std::vector<EvalResult> measure(const Job& job, const FloatModel& source, const RoundedModel& rounded, Measured what,
                                const Context& context) {
  std::vector<EvalResult> results;
  for (size_t i = 0;
       const EvalResult& scores : score_model(job.text.eval_windows, source, rounded, what, context,
                                              job.settings().transform.rotates() ? &job.checkpoint : nullptr)) {
    results.push_back(eval_of(job.request.eval[i], job.text.eval_windows[i], job.text.eval_protocol, scores));
    ++i;
  }
  return results;
}

QuantizeResult write_output(const Job& job, const FloatModel& model, const TokenBatch& windows,
                            const RoundedModel& start, const RoundedModel& tuned, const Context& context) {
  const Checkpoint source = with_floats(model.checkpoint, changed_floats(tuned));
  const GridOptions& grid = tuned.grid.options;
  QuantizeResult result;
  const OutputSize size = output_size(source, grid, job.output);
  result.plan = job.plan;
  result.plan.bits_per_weight = size.bits_per_weight;
  result.plan.disk_bytes = whole_size(size, source, job.settings(), job.output);
  result.plan.runtime_memory_bytes = runtime_memory(job.request, source, result.plan.disk_bytes);
  result.validation = tuned.validation;
  if (result.validation) result.validation->is_held_out = job.text.is_held_out;
  result.provenance = provenance_of(job, windows.tokens, context.device());
  result.work_dir_bytes = folder_bytes(context.store);
  Publication publication(job.output);
  context.timed("export", [&] {
    publication.add_model(source, finished_layers(tuned));
    if (job.settings().mix.all_parts) publication.add_projector(source);
    if (is_single_file(job.output)) return;
    try {
      context.fitted("export", [&] {
        publication.add_text(trace_file,
                             trace(model_label(job.request.model), job.settings(), start, tuned, context.device()));
      });
    } catch (const c10::Error& error) {
      warn("the model is written without the trace that vqround report reads: {}", error.what_without_backtrace());
    }
  });
  result.runtimes = publication.runtimes(source, grid);
  result.times = context.log->times;
  result.reused = context.log->reused;
  result.peak_memory_bytes = peak_memory();
  const std::string record = run_record(result, job.output);
  publication.add_record(source, grid, record);
  publication.commit();
  if (is_single_file(job.output)) replace_file(record_path(job.output, job.plan.work_dir), record);
  return result;
}

/// The soft and the hard rounding after each stage that ran. `written` are the scores of the output.
std::vector<SoftEval> measure_stages(const Job& job, const FloatModel& model, const Clustered& clustered,
                                     const RoundedModel& tuned, const std::vector<EvalResult>& written,
                                     const Context& context) {
  std::vector<SoftEval> all;
  const auto add = [&](const char* stage, const RoundedModel& rounded, bool was_written) {
    const std::vector<EvalResult> soft = measure(job, model, rounded, Measured::soft, context);
    const std::vector<EvalResult> hard = was_written ? written : measure(job, model, rounded, Measured::hard, context);
    for (size_t i = 0; i < soft.size(); ++i)
      all.push_back({stage, soft[i].data, soft[i].perplexity, hard[i].perplexity});
  };
  const bool was_tuned = job.settings().tune.runs();
  add("initialize", clustered.start, !was_tuned);
  if (clustered.layers) add("cluster", untuned(clustered), false);
  if (was_tuned) add("tune", tuned, true);
  return all;
}

}  // namespace

QuantizeResult publish(const Job& job, const FloatModel& model, const TokenBatch& windows, const Clustered& clustered,
                       const RoundedModel& tuned, const Context& context) {
  // The codebooks come first, so that a run whose output is there has them too.
  if (!job.request.codebooks.empty()) context.timed("export", [&] { save_codebooks(job, clustered, tuned); });
  QuantizeResult result = job.earlier ? finished_result(job, context.device())
                                      : write_output(job, model, windows, clustered.start, tuned, context);
  if (job.earlier && context.log->reused.empty() && result.provenance.device != device_text(context.device())) {
    warn("the stages ran again on another device than {}, so they may differ from the output in some weights",
         quote(result.provenance.device));
  }

  // Measuring comes after writing, so that stopping it loses nothing.
  if (checks_result(job.settings()) && !job.earlier)
    context.fitted("eval", [&] { warn_if_tuning_harmed(model, windows, clustered.start, tuned, context); });
  if (job.request.eval.empty()) return result;
  if (!job.earlier)
    context.fitted("eval", [&] { result.eval = measure(job, model, tuned, Measured::hard_with_kl, context); });
  if (job.request.eval_soft) {
    context.fitted("eval",
                   [&] { result.soft_eval = measure_stages(job, model, clustered, tuned, result.eval, context); });
  }
  result.peak_memory_bytes = std::max(result.peak_memory_bytes, peak_memory());
  amend_record(record_path(job.output, job.plan.work_dir), [&](Json& record) { add_measurements(record, result); });
  return result;
}

}  // namespace vqround
