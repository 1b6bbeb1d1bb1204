#include "stages/sensitivity.h"

#include <ranges>
#include "mix/sensitivity.h"
#include "mix/widths.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

constexpr const char* sensitivity_file = "harm";

/// The stored sensitivities are a table with a row for each block. This is the column of each matrix.
/// The format keeps a column for an MLP's gate also where the MLP has none.
std::map<MatrixId, int64_t> stored_columns(const ModelConfig& config) {
  std::map<MatrixId, int64_t> columns;
  for (const BlockSpec& block : config.blocks) {
    int64_t column = 0;
    for (auto matrix = block.matrices.begin(); const BranchSpec& branch : block.branches) {
      const auto* mlp = std::get_if<MlpSpec>(&branch.mixer);
      if (mlp != nullptr && !mlp->gate) ++column;
      for (size_t left = branch.all_matrices().size(); left > 0; --left) columns[matrix++->id] = column++;
    }
  }
  return columns;
}

std::optional<StageEstimate> estimate_sensitivity(const RunOutline& run) {
  if (run.split.sensitivity.size() == 0) return {};
  StageEstimate estimate = estimate_gradient_pass(run, &WindowSplit::sensitivity);
  for (const MatrixSpec& matrix : all_matrices(run.config)) estimate.operations += run.rounding(matrix, false);
  return estimate;
}

}  // namespace

extern const StageKind sensitivity_stage = {"sensitivity", 3, "initialize", estimate_sensitivity,
                                            folder_of<SensitivityStage>};

SensitivityStage::SensitivityStage(const Context& context)
    : StatisticStage(sensitivity_stage, context, &WindowSplit::sensitivity, sensitivity_file) {
  std::tie(grid_, std::ignore, seed_) = read_keys(&Settings::grid, &Settings::mix, &Settings::seed);
}

std::unique_ptr<Collector> SensitivityStage::collector(const ModelConfig& config, const GradientPass& pass,
                                                       SpillAllocator& /*allocator*/) const {
  return curvature_collector(config, text().windows, pass.processes);
}

LazyTensors SensitivityStage::condensed(const FloatModel& model, LazyTensors collected) const {
  const ModelConfig& config = *model.decoder.config;
  Curvature curvature;
  for (const auto& [name, tensor] : collected) curvature.tensors[name] = tensor.part(0);
  const GridOptions unmixed = choose_widths(config, grid_, {});
  const std::map<MatrixId, int64_t> columns = stored_columns(config);
  const Tensor table = at::zeros({config.block_count(), std::ranges::max(columns | std::views::values) + 1});
  for (const auto& [id, column] : columns) {
    const Linear& linear = *model.decoder.blocks[id.block].matrices[id.index].weight;
    table[id.block][column].copy_(sensitivity_of(config.matrix(id), linear, curvature, unmixed.of(id), device()));
  }
  return {{sensitivity_file, table * text().windows.tokens.numel()}};
}

Cost SensitivityStage::cost(const ModelConfig& config) const {
  if (!runs()) return nullptr;
  return [table = result().at(sensitivity_file), columns = stored_columns(config)](const MatrixSpec& matrix,
                                                                                   const GridOptions& own) {
    // Each bit halves the errors.
    return std::ldexp(table[matrix.id.block][columns.at(matrix.id)].item<double>(), -2 * static_cast<int>(own.bits));
  };
}

}  // namespace vqround
