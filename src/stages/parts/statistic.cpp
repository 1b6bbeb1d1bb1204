#include "stages/parts/statistic.h"

#include "device/precision.h"

namespace vqround {

StatisticStage::StatisticStage(const StageKind& kind, const Context& context, WindowRange WindowSplit::* range,
                               std::string file)
    : Stage(kind, context), file_(std::move(file)) {
  builds_on<TransformStage>();
  text_ = read_text(range);
}

void StatisticStage::collect(const FloatModel& model, const std::vector<const StatisticStage*>& stages) {
  std::vector<std::optional<FileLock>> locks;
  std::vector<std::pair<const StatisticStage*, StageCache>> missing;
  for (const StatisticStage* stage : stages) {
    if (!stage->runs()) continue;
    const StageCache cache = stage->cache();
    locks.push_back(stage->claim(cache));
    if (!cache.has(stage->file_)) missing.emplace_back(stage, cache);
  }
  if (missing.empty()) return;
  std::ranges::stable_sort(missing, {}, [](const auto& one) { return one.first->text_.windows.size(); });
  const StatisticStage& longest = *missing.back().first;
  longest.work_on([&] {
    const StageMemoryPlan memory = longest.memory();
    const GradientPass pass = {longest.text_.windows, memory.kept_graphs, static_cast<uint64_t>(longest.seed_),
                               longest.context().processes, longest.text_.product_type(longest.device())};
    SpillAllocator allocator = longest.allocator();
    std::vector<std::unique_ptr<Collector>> owned;
    std::vector<Collector*> collectors;
    collectors.reserve(missing.size());
    for (const auto& [stage, cache] : missing) {
      collectors.push_back(owned.emplace_back(stage->collector(*model.decoder.config, pass, allocator)).get());
    }
    pass.run(model.decoder.to(longest.device(), memory.blocks), collectors);
    for (size_t i = 0; const auto& [stage, cache] : missing)
      cache.save(stage->file_, stage->condensed(model, owned[i++]->finish()));
  });
}

StageEstimate estimate_gradient_pass(const RunOutline& run, WindowRange WindowSplit::* range) {
  Settings in_fp32 = run.settings;
  in_fp32.tune = {.precision = Precision::fp32};
  const Buffers b = run.buffers_for(in_fp32, /*halves_attention=*/has_fast_bfloat16(at::kCUDA));
  const WindowSplit& split = run.split;
  const double curvatures = (split.sensitivity.size() > 0 ? 1 : 0) + (split.curvature.size() > 0 ? 1 : 0);
  const double sums = curvatures * (2 * b.embedding_hessian + run.sums.curvature_bytes);
  const double output_hessian = split.gradients.size() > 0 ? b.output_hessian : 0;
  // A block whose graph is not kept has it made again. A sum that has been spilled comes to the device in its turn.
  const double passing = b.blocks_in_transit * b.float_block + b.window_graph + output_hessian;
  const double block_inputs_and_ends = (b.blocks + 4) * b.window_state + b.pass;
  const double temporaries = std::max({b.window_gradients + std::max(b.window_writer_input, b.window_output) + b.tile,
                                       drawing_copies * b.logits + b.capped_logits + b.head_tile,
                                       6 * std::min(b.tile, fp32 * b.matrix_weights)});
  const double graph = b.mean_graph - b.window_state;
  StageEstimate estimate = {.memory = {.host = b.pinned,
                                       .device = b.outer_weights + passing + sums + block_inputs_and_ends + temporaries,
                                       .spillable = split.gradients.size() > 0 ? b.output_hessians : 0,
                                       // A CPU has its weights mapped in any case, so there only a graph saves time.
                                       .per_block = b.float_block + (b.on_gpu ? 0 : graph),
                                       .per_graph = b.on_gpu ? graph : 0,
                                       .passing = passing}};
  const std::array ranges = {&WindowSplit::gradients, &WindowSplit::curvature, &WindowSplit::sensitivity};
  if (range == std::ranges::max(ranges, {}, [&](auto one) { return (split.*one).size(); })) {
    estimate.operations = run.passes(&Operations::calibration, (split.*range).size(), 2, 2);
    estimate.repeated = run.passes(&Operations::calibration, (split.*range).size(), 1, 0);
  }
  return estimate;
}

}  // namespace vqround
