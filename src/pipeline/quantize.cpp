#include "vqround/quantize.h"

#include <algorithm>
#include <ctime>

#include "base/log.h"
#include "base/progress.h"
#include "base/random.h"
#include "io/memory.h"
#include "pipeline/budget.h"
#include "pipeline/models.h"
#include "pipeline/preflight.h"
#include "pipeline/publish.h"
#include "pipeline/records.h"
#include "quant/initializer.h"
#include "rounding/codebook.h"
#include "tune/tune.h"

namespace vqround {
namespace {

/// The time of one piece of a stage, from construction to stop().
class StageClock {
 public:
  StageClock(QuantizeResult& result, std::string_view stage)
      : time_(*std::ranges::find(result.times, stage, &StageTime::stage)) {}

  void stop() const {
    time_.seconds += wall_.seconds();
    time_.cpu_seconds += static_cast<double>(std::clock() - cpu_) / CLOCKS_PER_SEC;
  }

 private:
  StageTime& time_;
  Stopwatch wall_;
  std::clock_t cpu_ = std::clock();
};

template <class Work>
auto timed(QuantizeResult& result, std::string_view stage, const Work& work) {
  const StageClock clock(result, stage);
  auto value = work();
  clock.stop();
  return value;
}

Tensor windows_in(const Job& job, WindowRange range) {
  return range.size() > 0 ? job.windows.slice(0, range.begin, range.end) : Tensor();
}

/// Hands each layer to `take` as soon as it is initialized, so that only one block is ever held in floats.
void initialize(const Job& job, QuantizeResult& result, const std::function<void(LayerId, const Rounded&)>& take) {
  const Settings& settings = job.plan.recipe.settings();
  Initializer initializer(job.model, windows_in(job, split_windows(settings).init), settings.grid, settings.init,
                          scale_types(job.checkpoint, job.output.format), job.device);
  for (Progress progress("initialize", job.model.config->blocks); !initializer.done(); progress.advance()) {
    const auto layers = timed(result, "initialize", [&] { return initializer.next_block(); });
    for (const auto& [id, rounded] : layers) take(id, rounded);
  }
  if (initializer.raised_dampings() > 0)
    warn("{} Hessians needed more than init.damping", initializer.raised_dampings());
}

QuantizedLayers round_once(const Job& job, QuantizeResult& result) {
  QuantizedLayers layers;
  initialize(job, result, [&](LayerId id, const Rounded& rounded) { layers[id] = harden(rounded).to(at::kCPU); });
  return layers;
}

QuantizedLayers learn_rounding(const Job& job, QuantizeResult& result) {
  const Settings& settings = job.plan.recipe.settings();
  const WindowSplit split = split_windows(settings);

  Rounding rounding;
  Random seeds(settings.seed, "cluster");
  initialize(job, result, [&](LayerId id, const Rounded& rounded) {
    rounding[id] = timed(result, "cluster", [&] { return cluster(rounded, settings.codebook, seeds.next()); });
  });
  const Lessons lessons = timed(result, "teacher", [&] {
    return teach(job.model, windows_in(job, {split.tune.begin, split.validation.end}), job.device);
  });
  Tuned tuned = timed(result, "tune", [&] {
    return tune(job.model, rounding, lessons.slice(0, split.tune.size()),
                lessons.slice(split.tune.size(), lessons.size()), settings.tune, settings.seed);
  });
  result.validation = tuned.validation;
  return std::move(tuned.layers);
}

}  // namespace

QuantizeResult quantize(const QuantizeRequest& request) {
  const Job job = prepare(request);
  const Settings& settings = job.plan.recipe.settings();
  QuantizeResult result;
  result.plan = job.plan;
  result.runtimes = runtimes(job.checkpoint, settings.grid, job.output);
  for (const char* stage : {"transform", "initialize", "cluster", "teacher", "tune", "export"}) {
    result.times.push_back({stage});
  }

  const QuantizedLayers layers = settings.tune.runs() ? learn_rounding(job, result) : round_once(job, result);

  const StageClock export_clock(result, "export");
  publish(job.checkpoint, layers, job.output, [&] {
    export_clock.stop();
    result.peak_memory_bytes = peak_memory();
    return run_record(result, job.output);
  });
  if (request.eval.empty()) return result;

  // Measuring comes after writing, so that stopping it loses nothing.
  const Decoder model = with_layers(job.model, layers).to(job.device);
  for (size_t i = 0; i < request.eval.size(); ++i)
    result.eval.push_back(measure(model, nullptr, request.eval[i], job.eval_windows[i]));
  update_record(job.output, run_record(result, job.output));
  return result;
}

}  // namespace vqround
