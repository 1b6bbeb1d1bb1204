#include "quant/widths.h"

#include <fnmatch.h>

#include <algorithm>
#include <utility>

#include "base/errors.h"

namespace vqround {
namespace {

/// Layers that get one width.
struct Fused {
  std::vector<MatrixSpec> layers;
  std::optional<int64_t> bits;
  double weights = 0;
  double sensitivity = 0;
};

std::vector<Fused> fused_layers(const ModelConfig& config, const std::function<double(MatrixId)>& sensitivity) {
  std::vector<Fused> all;
  for (const MatrixSpec& layer : all_matrices(config)) {
    Fused& fused = layer.fused_set == layer.id.index ? all.emplace_back() : all.back();
    fused.layers.push_back(layer);
    fused.weights += static_cast<double>(layer.weights());
    fused.sensitivity += sensitivity(layer.id);
  }
  return all;
}

/// The pattern may stand for any run of whole parts of the dotted name.
bool names_layer(const std::string& pattern, const MatrixSpec& layer) {
  return fnmatch(strfmt("*.{}.*", pattern).c_str(), strfmt(".{}.", layer.name).c_str(), 0) == 0;
}

/// On one of llama.cpp's types, another width is that width's K type.
GridOptions with_layer_types(const ModelConfig& config, GridOptions grid) {
  if (!is_ggml_type(grid.type)) return grid;
  const std::map<MatrixId, int64_t> widths = std::exchange(grid.layer_bits, {});
  for (const MatrixSpec& layer : all_matrices(config)) {
    const GridType wanted = widths.contains(layer.id) ? k_type(widths.at(layer.id)) : grid.type;
    if (const GridType type = type_for_row(wanted, layer.inputs); type != grid.type) grid.layer_types[layer.id] = type;
  }
  return grid;
}

}  // namespace

GridOptions choose_widths(const ModelConfig& config, GridOptions grid, const MixOptions& mix,
                          const std::function<double(MatrixId)>& sensitivity) {
  if (grid.type != GridType::integer) grid.bits = traits_of(grid.type).bits;
  std::vector<Fused> all = fused_layers(config, sensitivity);
  for (const LayerPattern& rule : mix.patterns) {
    bool was_used = false;
    for (Fused& fused : all) {
      if (std::ranges::none_of(fused.layers, [&](const auto& layer) { return names_layer(rule.pattern, layer); }))
        continue;
      fused.bits = rule.bits;
      was_used = true;
    }
    if (!was_used) {
      refuse("grid.layer_bits: {} names no layer; they have names like {}", quote(rule.pattern),
             all.back().layers.back().name);
    }
  }

  double budget = 0;
  for (const Fused& fused : all) budget += fused.bits ? 0 : mix.extra_bits * fused.weights;
  std::ranges::stable_sort(all, std::greater(), [](const Fused& fused) { return fused.sensitivity / fused.weights; });
  for (Fused& fused : all) {
    if (!fused.bits && fused.weights <= budget) {
      fused.bits = grid.bits + 1;
      budget -= fused.weights;
    }
    if (fused.bits.value_or(grid.bits) == grid.bits) continue;
    for (const MatrixSpec& layer : fused.layers) grid.layer_bits[layer.id] = *fused.bits;
  }
  return with_layer_types(config, grid);
}

}  // namespace vqround
