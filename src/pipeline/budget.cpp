#include "pipeline/budget.h"

#include <cmath>

#include "quant/initializer.h"
#include "rounding/codebook.h"

namespace vqround {
namespace {

/// Bytes that one stage holds at its peak: on the host wherever it runs, and on the device that it runs on.
struct Holding {
  double host = 0;
  double device = 0;
};

/// A run's sizes, in values.
struct Sizes {
  Sizes(const ModelConfig& config, const Settings& settings)
      : window(settings.calibration.seqlen),
        batch(window * batch_windows(settings.calibration.seqlen)),
        // What a block's forward pass makes for each token.
        activations(6.0 * config.hidden + (config.gated ? 2.0 : 1.0) * config.intermediate),
        logits(2.0 * logit_rows * config.vocabulary) {
    for (const LayerShape& layer : all_layers(config)) {
      const auto size = static_cast<double>(layer.outputs * layer.inputs);
      weights += size;
      groups += settings.grid.group_size > 0 ? size / settings.grid.group_size : layer.outputs;
      largest_layer = std::max(largest_layer, size);
      largest_input = std::max<double>(largest_input, layer.inputs);
    }
  }

  double window, batch, activations, logits;
  double weights = 0, groups = 0, largest_layer = 0, largest_input = 0;
};

constexpr double fp32 = sizeof(float);

double rounding_bytes(const Sizes& sizes, const Settings& settings) {
  const double cell = settings.grid.bits > 4 ? 2 : 1;
  const double per_weight = settings.tune.runs() ? cell + 2.0 / settings.codebook.dim : 1;
  return sizes.weights * per_weight + sizes.groups * 2 * fp32;
}

Holding initializing(const ModelConfig& config, const Settings& settings, const Sizes& sizes) {
  // The solver's copies of one layer, and base and remainder of a whole block.
  Holding held = {
      0, rounding_bytes(sizes, settings) + fp32 * (10 * sizes.largest_layer + 2 * sizes.weights / config.blocks)};
  if (!settings.init.compensate) return held;
  const double tokens = split_windows(settings).init.size() * sizes.window;
  held.host = fp32 * tokens * config.hidden * (settings.init.drift > 0 ? 2 : 1);
  if (settings.init.inputs == Inputs::quantized_model) {
    held.host += std::min<double>(Initializer::kept_input_bytes, fp32 * tokens * sizes.largest_input);
  }
  held.device += fp32 * (5 * sizes.largest_input * sizes.largest_input + 2 * sizes.batch * sizes.activations);
  return held;
}

Holding tuning(const ModelConfig& config, const Settings& settings, const Sizes& sizes) {
  if (!settings.tune.runs()) return {};
  const WindowSplit split = split_windows(settings);
  const double lessons = fp32 * (split.tune.size() + split.validation.size()) * sizes.window * config.hidden;
  const double hard_copies = split.validation.size() > 0 ? 2 : 1;  // The best state, and the one being scored.
  const double optimizer = 7 * fp32 * trainable_parameters(config, settings);
  const double backward = fp32 * sizes.window * config.blocks * (sizes.activations + config.intermediate);
  return {lessons + hard_copies * sizes.weights,
          rounding_bytes(sizes, settings) + optimizer + backward + fp32 * sizes.logits};
}

}  // namespace

WindowSplit split_windows(const Settings& settings) {
  const CalibrationOptions& options = settings.calibration;
  const auto share = [&](double wanted, int64_t most) {
    return wanted > 0 ? std::min(std::max<int64_t>(std::llround(wanted * options.samples), 1), most) : 0;
  };
  // With very few windows, initialization keeps one, and then validation.
  const int64_t held_out = share(options.validation_share, options.samples - 1);
  const int64_t fresh = share(options.tune_share, options.samples - held_out - 1);
  const int64_t tune_end = options.samples - held_out;

  WindowSplit split;
  if (settings.init.compensate) split.init = {0, tune_end - fresh};
  if (settings.tune.runs()) {
    split.tune = {tune_end - std::min(fresh > 0 ? fresh : tune_end, settings.tune.steps), tune_end};
    split.validation = {tune_end, options.samples};
  }
  return split;
}

int64_t trainable_parameters(const ModelConfig& config, const Settings& settings) {
  if (!settings.tune.runs()) return 0;
  int64_t count = 0;
  for (const LayerShape& layer : all_layers(config))
    count += codebook_parameters(layer.outputs * layer.inputs, settings.codebook);
  return count;
}

MemoryNeed estimate_memory(const ModelConfig& config, const Settings& settings, bool on_gpu) {
  constexpr double libraries = 300e6;
  const Sizes sizes(config, settings);
  Holding peak;
  for (const Holding& stage : {initializing(config, settings, sizes), tuning(config, settings, sizes)}) {
    peak.host = std::max(peak.host, libraries + stage.host + (on_gpu ? 0 : stage.device));
    peak.device = std::max(peak.device, on_gpu ? stage.device : 0);
  }
  constexpr double most = 1e19;
  return {static_cast<uint64_t>(std::min(peak.host, most)), static_cast<uint64_t>(std::min(peak.device, most))};
}

}  // namespace vqround
