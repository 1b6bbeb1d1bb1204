#include "estimate/parameters.h"

#include "mix/widths.h"
#include "model/spec/layout.h"
#include "transform/scaling.h"
#include "tune/clipping.h"

namespace vqround {

std::vector<SharedLayer> learned_layers(const BlockSpec& block, const Settings& settings, const GridOptions& grid) {
  if (!learns_rounding(settings.tune.rounding)) return {};
  std::vector<SharedLayer> layers = shared_layers(block, settings.tune.rounding, settings.codebook, grid.float_layers);
  std::erase_if(layers, [&](const SharedLayer& layer) {
    const GridOptions own = grid.of(layer.first.id);
    return grid.copies(layer.first) || !has_soft_rounding(own.traits(), own.bits, settings.init.compact);
  });
  return layers;
}

int64_t rounding_parameters(const ModelConfig& config, const Settings& settings) {
  const auto form = make_parameterization(settings.tune.rounding, settings.codebook);
  const GridOptions grid = choose_widths(config, settings.grid, settings.mix);
  int64_t count = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const SharedLayer& layer : learned_layers(block, settings, grid))
      count += form->parameter_count(layer.outputs(), layer.first.inputs);
  }
  return count;
}

int64_t tunable_scales(const GridOptions& grid, const MatrixSpec& matrix) {
  if (grid.traits().is_configurable()) return grid.group_size > 0 ? matrix.weights() / grid.group_size : matrix.outputs;
  const GridTraits& traits = traits_of(type_for_row(grid.type, matrix.inputs));
  return traits.has_tunable_scales() ? matrix.weights() / traits.block_size : 0;
}

int64_t trainable_parameters(const ModelConfig& config, const Settings& settings) {
  const TuneOptions& tune = settings.tune;
  int64_t groups = 0;
  const std::set<MatrixId> floats = float_layers(config, settings.mix.patterns);
  for (const MatrixSpec& layer : all_matrices(config))
    groups += floats.contains(layer.id) ? 0 : tunable_scales(settings.grid, layer);
  int64_t count = settings.clipping.epochs > 0 ? 2 * groups : 0;
  const bool tunes_gains = tune.runs() && tune.gain_rate > 0;
  const auto gains_of = [&](const NormSpec& norm) { return tunes_gains && norm.has_weights ? norm.size : 0; };
  for (const BlockSpec& block : config.blocks) {
    for (const int64_t norm : block.stream_norms()) count += gains_of(block.norms[norm]);
    if (!scales_channels(settings.clipping, config)) continue;
    for (const auto& [matrix, scales] : neutral_scales(block, at::kCPU, floats)) count += scales.numel();
  }
  if (!tune.runs()) return count;
  if (config.final_norm && tune.objective == Target::model) count += gains_of(*config.final_norm);
  return count + rounding_parameters(config, settings) + (tune.scale_rate > 0 ? groups : 0);
}

}  // namespace vqround
