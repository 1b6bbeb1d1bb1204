#include "plan/preflight.h"

#include "base/errors.h"
#include "base/log.h"
#include "calibration/openings.h"
#include "calibration/split.h"
#include "device/discovery.h"
#include "estimate/operations.h"
#include "export/formats.h"
#include "export/source.h"
#include "files/atomic.h"
#include "files/memory.h"
#include "hub/cache.h"
#include "mix/widths.h"
#include "model/spec/layout.h"
#include "plan/destination.h"
#include "plan/earlier_run.h"
#include "plan/locate.h"
#include "plan/long_run.h"
#include "plan/models.h"
#include "plan/outline.h"
#include "plan/remarks.h"
#include "plan/size.h"
#include "plan/weights_digest.h"
#include "stages/parts/run_estimate.h"
#include "stages/tune.h"
#include "transform/rotation.h"

namespace vqround {
namespace {

/// Whether the job asks for something that its earlier run did not leave, and that the output alone cannot give.
bool needs_stages(const Job& job) {
  const QuantizeRequest& request = job.request;
  const Json& soft = list_at(*job.earlier, "soft_eval");
  const auto has_soft = [&](const std::string& data) {
    return std::ranges::any_of(soft, [&](const Json& eval) {
      return text_at(eval, "data") == data && value_at(eval, "seqlen") == request.eval_seqlen;
    });
  };
  return (request.eval_soft && !std::ranges::all_of(request.eval, has_soft)) ||
         (!request.log.empty() && !exists(request.log)) ||
         (!request.codebooks.empty() && !mentions_early(request.codebooks, job.identity()));
}

/// What the work directory holds of these stages. Those of a size have the chosen types' digest after their names.
uint64_t stored_bytes(const std::filesystem::path& store, const std::vector<std::string>& names) {
  uint64_t bytes = 0;
  std::error_code absent;
  for (const auto& entry : std::filesystem::directory_iterator(store, absent)) {
    const auto starts = [name = entry.path().filename().string()](const std::string& own) {
      return name.starts_with(own);
    };
    if (std::ranges::any_of(names, starts)) bytes += folder_bytes(entry.path());
  }
  return bytes;
}

void check_memory(const Job& job, const QuantizeRequest& request, Device device, const Launch& launch) {
  const Memory limit = memory_limit(request.max_memory, device, launch);
  const Memory least = job.memory.least();
  const auto check = [&](double needed, double allowed, bool is_asked, std::string_view kind) {
    if (needed <= allowed) return;
    refuse("this run needs at least {} of {}, but {} {}: lower --seqlen, or give it more",
           human_bytes(whole_bytes(needed)), kind, is_asked ? "--max-memory is" : "what is available is",
           human_bytes(whole_bytes(allowed)));
  };
  check(least.host, limit.host, request.max_memory > 0 && device.is_cpu(), "memory");
  check(least.device, limit.device, request.max_memory > 0, "GPU memory");
  const Memory free = memory_limit(0, device, launch);
  if (job.memory.peak().host > std::max(free.host, least.host) ||
      job.memory.peak().device > std::max(free.device, least.device)) {
    refuse("--max-memory {} lets this run take more than the {} that is available: lower it, or leave it out",
           human_bytes(request.max_memory), human_bytes(whole_bytes(device.is_cpu() ? free.host : free.device)));
  }
}

}  // namespace

std::string Job::identity() const {
  RunInputs hardened = inputs();
  hardened.keeps_soft = false;
  return folder_of<TuneStage>(Context(hardened));
}

Plan outline_plan(const QuantizeRequest& request, Device device, const Launch& launch) {
  return outline(request, device, launch).plan;
}

Plan plan(const QuantizeRequest& request) {
  const Launch launch = read_launch();
  const Device device = select_device(request.device, launch.local_rank);
  Job job;
  try {
    job = outline(request, device, launch);
  } catch (const HubUnavailable&) {
    if (is_hub_offline()) remark_on_uncached(request);
    throw;
  }
  remark_on_uncached(job.request);
  if (job.earlier) note("{} already holds a run of this recipe", quote(job.plan.out));
  warn_of_capped_codebooks(job.checkpoint.config, job.settings());
  try {
    check_memory(job, request, device, launch);
    check_disk(job.plan, 0);
  } catch (const InputError& shortage) {
    warn("{}", shortage.what());  // A plan is often made for a larger machine.
  }
  if (device.is_cpu()) {
    const ProductRates rates = measure_product_rates(job.settings()).of_processes(launch.size);
    job.plan.seconds = estimate_seconds(job.memory.operations(), rates);
    RunClock{job.checkpoint, job.hardware, rates}.warn_if_long(job.settings());
  }
  return job.plan;
}

Job prepare(const QuantizeRequest& request, Device device, const Launch& launch) {
  Job job = outline(request, device, launch);
  if (!job.earlier) {
    check_memory(job, request, device, launch);
    // Which of the stored files are this run's is known only once the weights have been read.
    if (launch.rank == 0) check_disk(job.plan, folder_bytes(job.store));
  }
  const Settings& settings = job.settings();
  const ModelConfig config = job.checkpoint.config;
  job.text = read_text(job.request, config);

  const ModelFolder whole = locate_any_model({request.model, request.adapter}, ModelFiles::all);
  if (job.checkpoint.tensors.empty()) job.checkpoint = open_model(whole);
  job.checkpoint.config.has_gguf_columns = settings.grid.traits().is_ggml() && gguf_moves_columns(config);
  check_source(job.checkpoint, job.output.format);
  // The weights' files may hold more than the config tells.
  if (settings.mix.has_size()) job.budget = byte_budget(as_written(job.checkpoint, settings), settings, job.output);
  job.scale_types = scale_types(job.checkpoint, job.output.format);
  job.watch = std::make_shared<const FileWatch>(weight_files_of(job.checkpoint));
  job.weights_digest = digest_weights(job.checkpoint);
  job.text.windows = with_trained_openings(job.text.windows, settings, job.checkpoint);
  const TokenBatch& windows = job.text.windows;
  if (job.earlier) {
    check_same_inputs(*job.earlier, job.output, job.weights_digest, digest_tokens(windows.tokens));
    job.is_finished = !needs_stages(job);
    if (job.is_finished) return job;
    check_memory(job, request, device, launch);
  }
  // The download may have taken the room. Text that is yet to be sampled leaves the stages' folders unknown.
  const uint64_t stored = stored_bytes(job.store, Context(job.inputs()).folders());
  const bool samples_text = split_windows(settings).reads_text() && windows.size() == 0;
  if (launch.rank == 0) check_disk(job.plan, samples_text ? folder_bytes(job.store) : stored);
  if (!whole.has_tokenizer() && !job.checkpoint.gguf) {
    warn("{} has no tokenizer, so the output will have none: copy the model's into it before you use it",
         quote(job.checkpoint.folder));
  }
  remark_on_source(job.checkpoint, job.output.format);
  remark_on_parts(job.checkpoint, choose_widths(config, settings.grid, settings.mix), job.output,
                  settings.mix.all_parts);
  remark_on_format(job.checkpoint, settings.grid, job.output);
  remark_on_steps(job.checkpoint.config, settings);
  warn_of_uniform_text(windows.tokens);
  warn_of_waste(config, settings, launch.size);
  warn_of_capped_codebooks(config, settings);
  if (device.is_cpu() && launch.rank == 0 && may_run_long(job.memory))
    RunClock{job.checkpoint, job.hardware, measure_product_rates(settings).of_processes(launch.size)}.warn_if_long(
        settings);
  return job;
}

}  // namespace vqround
