#include "pipeline/preflight.h"

#include <numeric>

#include "base/errors.h"
#include "base/log.h"
#include "export/formats.h"
#include "io/memory.h"
#include "io/weights.h"
#include "model/sampling.h"
#include "pipeline/budget.h"
#include "pipeline/destination.h"
#include "pipeline/device.h"
#include "pipeline/locate.h"
#include "pipeline/models.h"
#include "pipeline/records.h"

namespace vqround {
namespace {

constexpr std::string_view own_text = "self";

bool reads_text(const Settings& settings) { return settings.init.compensate || settings.tune.runs(); }

void check_groups(const ModelConfig& config, int64_t group_size) {
  const std::vector<LayerShape> layers = block_layers(config, 0);
  int64_t common = 0;
  for (const LayerShape& layer : layers) common = std::gcd(common, layer.inputs);
  for (const LayerShape& layer : layers) {
    if (group_size > 0 && layer.inputs % group_size != 0) {
      refuse("--group-size {} does not divide the {} inputs of {}: use a divisor of {}, or 0 for whole rows",
             group_size, layer.inputs, layer.name, common);
    }
  }
}

/// The name shows the settings that sweeps vary, and ends in a hash of all of them.
std::string output_name(const QuantizeRequest& request) {
  const Settings& settings = request.recipe.settings();
  std::string name = strfmt("{}-w{}", model_label(request.model), settings.grid.bits);
  if (settings.grid.group_size > 0) name += strfmt("-g{}", settings.grid.group_size);
  if (settings.grid.symmetric) name += "-sym";
  name += "-" + settings.preset;
  if (settings.tune.runs()) name += strfmt("-k{}-d{}", settings.codebook.size, settings.codebook.dim);
  if (request.output.format != Format::compressed_tensors)
    name += "-" + format_names()[static_cast<size_t>(request.output.format)];
  Random hash(request.output.widen ? 1 : 0, request.model + request.recipe.json());
  return strfmt("{}-{:08x}", name, hash.next() >> 32);
}

/// Everything that needs neither tokenizer nor weights.
Job outline(const QuantizeRequest& request) {
  const Settings& asked = request.recipe.settings();
  check_settings(asked);
  Job job;
  job.device = select_device(request.device);
  if (reads_text(asked) && asked.calibration.data != own_text) check_data(asked.calibration.data);
  for (const std::string& data : request.eval) check_data(data);

  const std::filesystem::path folder = locate_model(request.model, ModelFiles::config);
  job.checkpoint = read_config(folder);
  if (job.checkpoint.is_quantized) {
    refuse("model {} is quantized already: give the float model, in fp32, fp16 or bf16", quote(request.model));
  }
  if (folder == request.model && has_weights(folder)) job.checkpoint = open_checkpoint(folder);
  const ModelConfig& config = job.checkpoint.config;
  check_groups(config, asked.grid.group_size);

  job.output = request.output;
  if (job.output.path.empty()) job.output.path = output_name(request);
  check_format(job.checkpoint, asked.grid, job.output);
  check_output(job.output, folder);

  Recipe recipe = request.recipe;
  if (reads_text(asked) || !request.eval.empty()) {
    recipe.set("calibration.seqlen", std::to_string(window_length(config, asked.calibration.seqlen)));
  }
  const OutputSize size = output_size(job.checkpoint, asked.grid, job.output);
  const MemoryNeed memory = estimate_memory(config, recipe.settings(), !job.device.is_cpu());
  job.plan = {job.output.path, recipe,    trainable_parameters(config, asked), size.bits_per_weight, memory.host,
              memory.device,   size.bytes};
  return job;
}

void check_room(const Plan& plan) {
  check_disk(plan.out, plan.disk_bytes);
  const uint64_t available = available_memory();
  if (plan.memory_bytes > available) {
    refuse("this run needs about {} of memory, but {} is available: lower --seqlen or --samples",
           human_bytes(plan.memory_bytes), human_bytes(available));
  }
}

void warn_of_thin_data(const ModelConfig& config, const Settings& settings) {
  const WindowSplit split = split_windows(settings);
  const int64_t tokens = split.init.size() * settings.calibration.seqlen;
  const int64_t inputs = std::max(config.hidden, config.intermediate);
  if (settings.init.compensate && tokens < inputs) {
    warn("the calibration data is thin: {} tokens for a layer with {} inputs; raise --samples or --seqlen", tokens,
         inputs);
  }
  if (settings.tune.runs() && settings.calibration.validation_share > 0 && split.validation.size() == 0) {
    warn("one window leaves none for validation, so tuning goes unchecked; raise --samples");
  }
}

}  // namespace

Plan plan(const QuantizeRequest& request) {
  const Job job = outline(request);
  try {
    check_room(job.plan);
  } catch (const InputError& shortage) {
    warn("{}", shortage.what());  // A plan is often made for a larger machine.
  }
  return job.plan;
}

Job prepare(const QuantizeRequest& request) {
  Job job = outline(request);
  check_room(job.plan);
  const Settings& settings = job.plan.recipe.settings();
  const CalibrationOptions& text = settings.calibration;
  const ModelConfig config = job.checkpoint.config;

  std::optional<Tokenizer> tokenizer;
  if (reads_text(settings) || !request.eval.empty())
    tokenizer = Tokenizer::load(locate_model(request.model, ModelFiles::tokenizer));
  if (reads_text(settings) && text.data != own_text) {
    job.windows =
        checked_tokens(calibration_windows(text.data, *tokenizer, text.samples, text.seqlen, settings.seed), config);
  }
  for (const std::string& data : request.eval) {
    job.eval_windows.push_back(checked_tokens(evaluation_windows(data, *tokenizer, text.seqlen, 0), config));
  }

  if (job.checkpoint.tensors.empty()) job.checkpoint = open_checkpoint(locate_model(request.model, ModelFiles::all));
  check_companions(job.checkpoint, job.output.format);
  check_disk(job.plan.out, job.plan.disk_bytes);  // The download may have taken the room.
  check_finite(job.checkpoint);
  job.model = load_decoder(job.checkpoint);
  warn_of_thin_data(config, settings);

  if (reads_text(settings) && text.data == own_text) {
    const std::optional<int32_t> first = tokenizer->vocabulary().add_bos ? tokenizer->bos() : std::nullopt;
    if (first) checked_tokens({{*first}}, config);
    job.windows = own_text_windows(job.model.to(job.device), first, text.samples, text.seqlen, settings.seed);
  }
  return job;
}

}  // namespace vqround
