#include "plan/outline.h"

#include <numeric>
#include "base/errors.h"
#include "base/log.h"
#include "calibration/positions.h"
#include "calibration/split.h"
#include "device/discovery.h"
#include "estimate/parameters.h"
#include "export/formats.h"
#include "export/source.h"
#include "files/atomic.h"
#include "files/memory.h"
#include "hub/cache.h"
#include "kernels/dispatch.h"
#include "mix/llama_cpp_rules.h"
#include "mix/widths.h"
#include "model/spec/layout.h"
#include "plan/destination.h"
#include "plan/earlier_run.h"
#include "plan/fit.h"
#include "plan/grid_type.h"
#include "plan/locate.h"
#include "plan/models.h"
#include "plan/size.h"
#include "rounding/gpu_index.h"
#include "rounding/parameterization.h"
#include "stages/parts/run_estimate.h"
#include "tokenizer/tokenizer_config.h"
#include "transform/rotation.h"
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
    if (learns_rounding(settings.tune.rounding) && settings.tune.rounding != Learned::codebook &&
        layer.outputs > most_entries) {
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
    check_format(checkpoint, choose_widths(checkpoint.config, settings.grid, mix), output);
  }
}

bool has_own_chats(const ModelChoice& choice) try {
  if (is_gguf_model(choice.model)) return true;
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

/// Until the matrices have been measured, the bits of a size or a fractional width lie on arbitrary ones.
GridOptions provisional_grid(const Checkpoint& written, const Settings& settings, const Output& output) {
  if (settings.mix.has_size())
    return share_bytes(settings.grid, byte_budget(written, settings, output),
                       cost_by_rules(written.config, settings.mix.named_size));
  return choose_widths(written.config, settings.grid, settings.mix);
}

/// A run keeps a copy of the source's small files in the work directory.
uint64_t small_file_bytes(const ModelFolder& folder) {
  uint64_t bytes = 0;
  for (const auto& [name, role] : folder.files()) {
    std::error_code unreadable;
    const uint64_t size = file_size(folder / name, unreadable);
    const bool is_left = role == FileRole::rewritten || role == FileRole::duplicate || role == FileRole::other;
    if (!unreadable && (!is_left || name == "config.json" || name == model_card_file)) bytes += size;
  }
  return bytes;
}

/// Checks all that the job will write, and looks for an earlier run of it.
void check_destinations(Job& job, const ModelFolder& input) {
  job.earlier = earlier_run(job.output, job.plan.work_dir, job.settings());
  if (!job.earlier) {
    check_output(job.output, input.model());
    if (!input.adapter().empty()) check_output(job.output, input.adapter());
  }
  check_work_dir(job.plan.work_dir, job.plan.out);
  check_side_files(job.request, job.output);
}

}  // namespace

Checkpoint as_written(Checkpoint checkpoint, const Settings& settings) {
  if (settings.transform.rotates())
    checkpoint.config = rotated_config(checkpoint.config, settings.transform.tie_tolerance);
  return checkpoint;
}

Memory memory_limit(uint64_t max_memory, Device device, const Launch& launch) {
  Memory limit = {static_cast<double>(available_memory()) / launch.local_size,
                  static_cast<double>(free_memory(device))};
  if (max_memory > 0) (device.is_cpu() ? limit.host : limit.device) = static_cast<double>(max_memory);
  return limit;
}

uint64_t whole_bytes(double bytes) { return static_cast<uint64_t>(std::min(bytes, 1e19)); }

Job outline(const QuantizeRequest& given, Device device, const Launch& launch) {
  QuantizeRequest request = settle_grid_type(given);
  Settings asked = request.recipe.settings();
  check_settings(asked);
  const bool reads_chats = check_text(request);

  Job job;
  const ModelChoice choice = {request.model, request.adapter};
  const ModelFolder folder = locate_any_model(choice, ModelFiles::config);
  job.checkpoint = read_float_config(request.model, folder);
  // A snapshot of the Hub may lack files until all are fetched.
  const bool is_local = folder.model() == request.model || !hub_id_of(folder.model());
  if (is_local && !job.checkpoint.gguf && has_weights(folder.model())) job.checkpoint = open_model(folder);
  const ModelConfig& config = job.checkpoint.config;
  if (request.output.format == Output().format && !config.packing_obstacle.empty()) {
    warn("{}, so the output is GGUF; --format mlx or dequantized would hold it too", config.packing_obstacle);
    request = given;
    request.output.format = Format::gguf;
    request = settle_grid_type(request);
  }
  settle_for_experts(request, config);
  settle_rotation(request, config);
  settle_for_model(request, job.checkpoint);
  if (request.fit > 0) {
    locate_any_model(choice, ModelFiles::small);
    settle_fit(request, as_written(job.checkpoint, request.recipe.settings()));
  }
  asked = request.recipe.settings();
  check_shapes_for(config, asked);

  Plan& plan = job.plan;
  job.output = request.output;
  plan.out = job.output.path =
      request.output.path.empty() ? output_name(as_it_acts(request, config, reads_chats)) : request.output.path;
  plan.work_dir = request.work_dir.empty() ? usual_work_dir(plan.out) : request.work_dir;
  job.store = plan.work_dir / work_format;
  check_every_width(job.checkpoint, asked, job.output);
  job.request = fitted_to_model(request, config);
  plan.recipe = job.request.recipe;
  if (launch.rank == 0) check_destinations(job, folder);

  if (asked.mix.has_size() || traits_of(job.output.format).is_gguf) locate_any_model(choice, ModelFiles::small);
  const Checkpoint written = as_written(job.checkpoint, asked);
  const GridOptions grid = provisional_grid(written, asked, job.output);
  if (!asked.mix.has_size()) remark_on_fallbacks(config, grid);

  const OutputSize size = output_size(written, grid, job.output);
  job.hardware = {.on_gpu = !device.is_cpu(),
                  .processes = launch.size,
                  .measures = !request.eval.empty(),
                  .limit = memory_limit(request.max_memory, device, launch),
                  .uses_twins = kernels_on(device) == Kernels::reference,
                  .keeps_soft = request.eval_soft,
                  .compares = true,
                  .eval_seqlen = job.request.eval_seqlen,
                  .has_faiss_gpu = device.is_cuda() && has_faiss_gpu_index()};
  job.memory = MemoryPlan(estimate_run(written, job.settings(), job.hardware, grid));
  plan.parameters = parameter_count(config);
  plan.trainable_parameters = trainable_parameters(config, job.settings());
  plan.bits_per_weight = size.bits_per_weight;
  plan.memory_bytes = whole_bytes(job.memory.peak().host);
  plan.device_memory_bytes = whole_bytes(job.memory.peak().device);
  plan.disk_bytes = whole_size(size, written, asked, job.output);
  plan.runtime_memory_bytes = runtime_memory(job.request, written, plan.disk_bytes);
  plan.work_bytes = whole_bytes(job.memory.work_bytes()) + small_file_bytes(folder);
  return job;
}

}  // namespace vqround
