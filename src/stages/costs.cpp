#include "stages/costs.h"

#include "stages/embeddings.h"
#include "stages/initialize.h"

namespace vqround {
namespace {

std::optional<StageEstimate> estimate_costs(const RunOutline& run) {
  const MixOptions& mix = run.settings.mix;
  const bool of_blocks = mix.has_size() && !mix.by_rules;
  const bool of_head = mix.is_head_open && run.settings.grid.traits().is_ggml();
  if (run.split.curvature.size() == 0 || !(of_blocks || of_head)) return {};
  StageEstimate estimate = {.memory = embedding_memory(run.buffers),
                            .stored = 10 * entry_bytes * (of_blocks ? run.sums.matrices + 2 : 2)};
  if (!of_blocks) return estimate;
  Settings on_float_inputs = run.settings;
  on_float_inputs.init.inputs = Inputs::float_model;
  on_float_inputs.init.drift = 0;
  const WindowRange windows = run.settings.init.compensate ? run.split.curvature : WindowRange();
  const StageMemory blocks = solving_memory(run.buffers, on_float_inputs, run.owned(windows));
  const StageMemory embeddings = std::exchange(estimate.memory, blocks);
  if (mix.is_head_open) estimate.memory.host = std::max(blocks.host, embeddings.host);
  if (mix.is_head_open) estimate.memory.device = std::max(blocks.device, embeddings.device + blocks.passing);
  estimate.operations = hessian_operations(run, on_float_inputs.init, windows);
  estimate.operations.elementwise += run.sums.cost_operations;
  return estimate;
}

}  // namespace

extern const StageKind costs_stage = {"costs", 4, "initialize", estimate_costs, folder_of<CostsStage>};

CostsStage::CostsStage(const Context& context) : Stage(costs_stage, context), curvature_(builds_on<CurvatureStage>()) {
  const auto kind = [](const RunInputs& inputs) -> std::string {
    const GridTraits& traits = inputs.settings.grid.traits();
    return traits.is_ggml() ? "ggml" : traits.is_affine() ? "affine" : "integer";
  };
  GridOptions& grid = candidates_.grid;
  // Any of llama.cpp's types stands for all.
  const std::string name = read_fact(kind);
  grid.type = name == "ggml" ? GridType::q4_k : find_grid_type(name).value_or(GridType::integer);
  std::tie(grid.group_size, grid.symmetric, grid.search, init_, candidates_.types) = read_keys(
      &GridOptions::group_size, &GridOptions::symmetric, &GridOptions::search, &Settings::init, &MixOptions::types);
}

Costs CostsStage::of_blocks(const Decoder& model) const {
  return {stored("blocks", [&] {
    const StageText& text = curvature_.text();
    HiddenStates states(model, init_.compensate ? text.windows : TokenBatch(), HiddenStates::Follow::exact, allocator(),
                        context().processes);
    states.set_precision(text.product_type(device()));
    return lazily(block_costs(model, curvature_.curvature(), states, candidates_, init_).tensors);
  })};
}

Costs CostsStage::of_embeddings(const Decoder& model) const {
  return {stored("tables", [&] {
    return lazily(embedding_costs(model, curvature_.curvature(), candidates_, init_, device()).tensors);
  })};
}

}  // namespace vqround
