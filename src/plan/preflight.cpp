#include "plan/preflight.h"

#include <numeric>

#include "base/errors.h"
#include "base/log.h"
#include "export/formats.h"
#include "export/source.h"
#include "files/atomic.h"
#include "files/memory.h"
#include "hub/cache.h"
#include "kernels/dispatch.h"
#include "plan/budget.h"
#include "plan/destination.h"
#include "plan/device.h"
#include "plan/grid_type.h"
#include "plan/locate.h"
#include "plan/models.h"
#include "plan/positions.h"
#include "plan/size.h"
#include "plan/time_estimate.h"
#include "quant/widths.h"
#include "rounding/parameterization.h"
#include "tokenizer/tokenizer_config.h"
#include "transform/rotation.h"
#include "tune/clipping.h"
#include "weights/weights.h"

namespace vqround {
namespace {

void check_shapes_for(const ModelConfig& config, const Settings& settings) {
  const int64_t group_size = settings.grid.group_size;
  const std::vector<MatrixSpec> layers = all_matrices(config);
  int64_t common = 0;
  for (const MatrixSpec& layer : layers) common = std::gcd(common, layer.inputs);
  for (const MatrixSpec& layer : layers) {
    if (group_size > 0 && layer.inputs % group_size != 0) {
      refuse("--group-size {} does not divide the {} inputs of {}: use a divisor of {}, or 0 for whole rows",
             group_size, layer.inputs, layer.name, common);
    }
    if (settings.tune.rounding > Learned::codebook && layer.outputs > most_entries) {
      refuse("{} has {} outputs, and only tune.rounding=codebook takes more than {}", layer.name, layer.outputs,
             most_entries);
    }
  }
}

/// Any layer that no pattern names may come to have either width of a fractional one.
void check_every_width(const Checkpoint& checkpoint, const Settings& settings, const Output& output) {
  MixOptions most = settings.mix;
  most.extra_bits = std::ceil(most.extra_bits);
  for (const MixOptions& mix : {settings.mix, most}) {
    check_format(checkpoint, choose_widths(checkpoint.config, settings.grid, mix, [](MatrixId) { return 0; }), output);
  }
}

/// --max-memory bounds the device that computes. Each of a machine's processes has its share of the host.
Memory memory_limit(uint64_t max_memory, Device device, const Launch& launch) {
  Memory limit = {static_cast<double>(available_memory()) / launch.local_size,
                  static_cast<double>(free_memory(device))};
  if (max_memory > 0) (device.is_cpu() ? limit.host : limit.device) = static_cast<double>(max_memory);
  return limit;
}

uint64_t whole_bytes(double bytes) { return static_cast<uint64_t>(std::min(bytes, 1e19)); }

bool has_own_chats(const ModelChoice& choice) try {
  return read_tokenizer_config(locate_model(choice, ModelFiles::tokenizer)).chat_templates.contains("default");
} catch (const InputError&) {
  return false;  // A dry run needs no tokenizer, and a real one says what is wrong with it.
}

/// The request without the settings that have no effect on this model and text, and so should not change the output's
/// name.
QuantizeRequest as_it_acts(QuantizeRequest request, const ModelConfig& config, bool reads_chats) {
  const Settings settings = request.recipe.settings();
  if (!spreads_windows(settings.calibration, config)) request.recipe.set("calibration.spread", "false");
  if (split_windows(settings).reads_text() && settings.calibration.data == own_text)
    reads_chats = has_own_chats({request.model, request.adapter});
  if (!reads_chats) request.recipe.set("calibration.chat_template", "false");
  return request;
}

Checkpoint as_written(Checkpoint checkpoint, const Settings& settings) {
  if (settings.transform.rotate) checkpoint.config = rotated_config(checkpoint.config);
  return checkpoint;
}

/// Until the matrices have been measured, the bits of a size or a fractional width lie on arbitrary ones.
GridOptions provisional_grid(const Checkpoint& written, const Settings& settings, const Output& output) {
  if (settings.mix.has_size()) return share_bytes(settings.grid, byte_budget(written, settings, output), uniform_cost);
  return choose_widths(written.config, settings.grid, settings.mix, [](MatrixId) { return 0; });
}

/// Everything that needs no weights. The small files are fetched only where they count toward the output's size.
Job outline(QuantizeRequest request, Device device, const Launch& launch) {
  Settings asked = request.recipe.settings();
  check_settings(asked);
  const bool reads_text = split_windows(asked).reads_text();
  const bool reads_chats =
      reads_text && asked.calibration.data != own_text && check_data(asked.calibration.data, DataUse::calibration);
  for (const std::string& data : request.eval) check_data(data, DataUse::evaluation);
  if (request.eval_soft && request.eval.empty()) refuse("--eval-soft has no text to score: add --eval DATA");

  Job job;
  const ModelChoice choice = {request.model, request.adapter};
  const ModelFolder folder = locate_model(choice, ModelFiles::config);
  job.checkpoint = read_model_config(folder);
  if (job.checkpoint.is_quantized) {
    refuse("model {} is quantized already: give the float model, in fp32, fp16 or bf16", quote(request.model));
  }
  // A snapshot of the Hub may lack files until all are fetched.
  const bool is_local = folder.model() == request.model || !hub_id_of(folder.model());
  if (is_local && has_weights(folder.model())) job.checkpoint = open_model(folder);
  const ModelConfig& config = job.checkpoint.config;
  settle_for_experts(request, config);
  asked = request.recipe.settings();
  job.request = request;
  check_shapes_for(config, asked);

  Plan& plan = job.plan;
  job.output = request.output;
  plan.out = job.output.path =
      request.output.path.empty() ? output_name(as_it_acts(request, config, reads_chats)) : request.output.path;
  plan.work_dir = request.work_dir.empty() ? usual_work_dir(plan.out) : request.work_dir;
  job.store = plan.work_dir / work_format;
  check_every_width(job.checkpoint, asked, job.output);
  if (launch.rank == 0) {
    check_output(job.output, folder.model());
    if (!folder.adapter().empty()) check_output(job.output, folder.adapter());
    check_work_dir(plan.work_dir, plan.out);
  }

  if (asked.mix.has_size() || job.output.format == Format::gguf) locate_model(choice, ModelFiles::small);
  const Checkpoint written = as_written(job.checkpoint, asked);
  const GridOptions grid = provisional_grid(written, asked, job.output);
  if (!asked.mix.has_size()) remark_on_fallbacks(config, grid);

  plan.recipe = request.recipe;
  if (reads_text || !request.eval.empty()) {
    plan.recipe.set("calibration.seqlen", std::to_string(window_length(config, asked.calibration.seqlen)));
  }
  const OutputSize size = output_size(written, grid, job.output);
  job.memory = {written,
                plan.recipe.settings(),
                {!device.is_cpu(), launch.size, !request.eval.empty(), memory_limit(request.max_memory, device, launch),
                 kernels_on(device) == Kernels::reference, request.eval_soft}};
  plan.trainable_parameters = trainable_parameters(config, asked);
  plan.bits_per_weight = size.bits_per_weight;
  plan.memory_bytes = whole_bytes(job.memory.peak().host);
  plan.device_memory_bytes = whole_bytes(job.memory.peak().device);
  plan.disk_bytes = size.bytes;
  plan.work_bytes = whole_bytes(job.memory.work_bytes());
  return job;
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

/// Says which of the recipe's steps this model does not allow.
void remark_on_steps(const ModelConfig& config, const Settings& settings) {
  if (const std::string remark = rotation_remark(config); settings.transform.rotate && !remark.empty())
    note("{}", remark);
  if (scales_channels(settings.clipping, config) && (has_experts(config) || has_recurrence(config)))
    note("the inputs of experts and delta nets get no channel scales, because routers and gates read them too");
}

void warn_of_waste(const ModelConfig& config, const Settings& settings, int processes) {
  const WindowSplit split = split_windows(settings);
  const int64_t tokens = split.init.size() * settings.calibration.seqlen;
  const int64_t inputs = std::max(config.hidden, widest_writer(config));
  if (settings.init.compensate && tokens < inputs) {
    warn("the calibration data is thin: {} tokens to initialize a layer with {} inputs; raise --samples or --seqlen",
         tokens, inputs);
  }
  if (settings.tune.runs() && settings.calibration.validation_share > 0 && split.validation.size() == 0) {
    warn("one window leaves none for validation, so tuning goes unchecked; raise --samples");
  }
  if ((settings.tune.runs() || settings.clipping.epochs > 0) && settings.tune.batch % processes != 0) {
    warn("steps of {} windows keep some of the {} processes waiting; --set tune.batch={} would use all",
         settings.tune.batch, processes, processes);
  }
}

}  // namespace

Plan plan(const QuantizeRequest& request) {
  const Launch launch = read_launch();
  const Device device = select_device(request.device, launch.local_rank);
  Job job = outline(settle_grid_type(request), device, launch);
  try {
    check_memory(job, request, device, launch);
    check_disk(job.plan, 0);
  } catch (const InputError& shortage) {
    warn("{}", shortage.what());  // A plan is often made for a larger machine.
  }
  if (device.is_cpu()) {
    const ProductRates rates = measure_product_rates(job.settings()).of_processes(launch.size);
    job.plan.seconds = estimate_seconds(job.checkpoint.config, job.settings(), rates);
    warn_of_long_run(job.checkpoint.config, job.settings(), rates);
  }
  return job.plan;
}

Job prepare(const QuantizeRequest& request, Device device, const Launch& launch) {
  Job job = outline(settle_grid_type(request), device, launch);
  check_memory(job, request, device, launch);
  // Which of the stored files are this run's is known only once the weights have been read.
  if (launch.rank == 0) check_disk(job.plan, folder_bytes(job.store));
  const Settings& settings = job.plan.recipe.settings();
  const CalibrationOptions& text = settings.calibration;
  const ModelConfig config = job.checkpoint.config;

  const bool reads_text = split_windows(settings).reads_text();
  const ModelChoice choice = {request.model, request.adapter};
  std::optional<Tokenizer> tokenizer;
  if (reads_text || !request.eval.empty()) tokenizer = Tokenizer::load(locate_model(choice, ModelFiles::tokenizer));
  if (reads_text && text.data != own_text) {
    const Windows windows =
        calibration_windows(text.data, *tokenizer, text.samples, text.seqlen, settings.seed, text.chat_template);
    job.windows = placed_windows(checked_tokens(windows, config), job.settings(), config);
  } else if (reads_text) {
    job.own_text = plan_own_text(*tokenizer, text, config);
  }
  for (const std::string& data : request.eval) {
    job.eval_windows.push_back(
        checked_tokens(evaluation_windows(data, *tokenizer, text.seqlen, 0, text.chat_template), config));
  }

  const ModelFolder whole = locate_model(choice, ModelFiles::all);
  if (job.checkpoint.tensors.empty()) job.checkpoint = open_model(whole);
  job.checkpoint.config.has_gguf_columns = is_ggml_type(settings.grid.type) && gguf_moves_columns(config);
  check_source(job.checkpoint, job.output.format);
  // The weights' files may hold more than the config tells.
  if (settings.mix.has_size()) job.budget = byte_budget(as_written(job.checkpoint, settings), settings, job.output);
  job.scale_types = scale_types(job.checkpoint, job.output.format);
  job.weights_digest = digest_weights(job.checkpoint);
  // The download may have taken the room. Text that is yet to be sampled leaves the stages' folders unknown.
  uint64_t stored = 0;
  for (const std::string& folder : job.folders_for(job.windows).all()) stored += folder_bytes(job.store / folder);
  if (launch.rank == 0) check_disk(job.plan, reads_text && job.windows.size() == 0 ? folder_bytes(job.store) : stored);
  if (!whole.has_tokenizer()) {
    warn("{} has no tokenizer, so the output will have none: copy the model's into it before you use it",
         quote(job.checkpoint.folder));
  }
  remark_on_source(job.checkpoint, job.output.format);
  remark_on_format(job.checkpoint, settings.grid, job.output);
  remark_on_steps(job.checkpoint.config, settings);
  warn_of_waste(config, settings, launch.size);
  if (device.is_cpu() && launch.rank == 0 && may_run_long(config, settings))
    warn_of_long_run(config, settings, measure_product_rates(settings).of_processes(launch.size));
  return job;
}

}  // namespace vqround
