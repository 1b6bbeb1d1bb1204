#include "pipeline/stages/stages.h"
#include "quant/sensitivity.h"
#include "quant/widths.h"

namespace vqround {
namespace {

/// The stored sensitivities are a table with a row for each block. This is the column of each of all_matrices().
/// The format keeps a column for an MLP's gate also where the MLP has none.
std::vector<int64_t> stored_columns(const ModelConfig& config) {
  std::vector<int64_t> columns;
  for (const BlockSpec& block : config.blocks) {
    int64_t column = 0;
    for (const BranchSpec& branch : block.branches) {
      const auto* mlp = std::get_if<MlpSpec>(&branch.mixer);
      if (mlp != nullptr && !mlp->gate) ++column;
      for (size_t left = branch.readers.size() + 1; left > 0; --left) columns.push_back(column++);
    }
  }
  return columns;
}

std::map<MatrixId, double> sensitivities(const Decoder& model, const TokenBatch& windows, const Settings& settings,
                                         const Context& context) {
  constexpr const char* name = "harm";
  const std::vector<MatrixSpec> matrices = all_matrices(*model.config);
  const std::vector<int64_t> columns = stored_columns(*model.config);
  const StageCache cache = context.cache(context.folders.sensitivity);
  const std::optional<FileLock> claim = cache.claim();
  context.timed("initialize", [&] {
    if (cache.has(name)) return;
    const int64_t fitting = context.memory.fitting_blocks(Phase::sensitivity);
    const GridOptions unmixed = choose_widths(*model.config, settings.grid, {}, [](MatrixId) { return 0; });
    const Tensor measured = measure_sensitivity(model.to(context.device(), fitting), windows, unmixed, fitting,
                                                settings.seed, context.processes);
    const Tensor table = at::zeros({model.config->block_count(), std::ranges::max(columns) + 1});
    for (int64_t i = 0; i < std::ssize(matrices); ++i) table[matrices[i].id.block][columns[i]].copy_(measured[i]);
    cache.save(name, {{name, table}});
  });
  const Tensor table = cache.load(name).at(name);
  std::map<MatrixId, double> found;
  for (size_t i = 0; i < matrices.size(); ++i)
    found[matrices[i].id] = table[matrices[i].id.block][columns[i]].item<double>();
  return found;
}

}  // namespace

ModelGrid choose_grid(const FloatModel& model, const TokenBatch& windows, const ScaleTypes& scale_types,
                      const Settings& settings, const Context& context) {
  std::map<MatrixId, double> measured;
  if (const TokenBatch some = windows_in(windows, split_windows(settings).sensitivity); some.size() > 0) {
    measured = sensitivities(model.decoder, some, settings, context);
  }
  const auto& config = model.decoder.config;
  return {config, choose_widths(*config, settings.grid, settings.mix, [&](MatrixId id) { return measured[id]; }),
          scale_types};
}

}  // namespace vqround
