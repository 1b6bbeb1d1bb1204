#include "mix/widths.h"

#include <fnmatch.h>

#include <algorithm>
#include <utility>

#include "base/errors.h"
#include "mix/allocation.h"

namespace vqround {
namespace {

/// Layers that get one width.
struct Fused {
  std::vector<MatrixSpec> layers;
  std::optional<int64_t> bits;
};

std::vector<Fused> fused_layers(const ModelConfig& config) {
  std::vector<Fused> all;
  for (const MatrixSpec& layer : all_matrices(config)) {
    Fused& fused = layer.fused_set == layer.id.index ? all.emplace_back() : all.back();
    fused.layers.push_back(layer);
  }
  return all;
}

/// The pattern may stand for any run of whole parts of the dotted name.
bool names_any(const LayerPattern& rule, const Fused& fused) {
  return std::ranges::any_of(fused.layers, [&](const MatrixSpec& layer) {
    return fnmatch(strfmt("*.{}.*", rule.pattern).c_str(), strfmt(".{}.", layer.name).c_str(), 0) == 0;
  });
}

void apply_patterns(const std::vector<LayerPattern>& patterns, std::vector<Fused>& all) {
  for (const LayerPattern& rule : patterns) {
    bool was_used = false;
    for (Fused& fused : all) {
      if (!names_any(rule, fused)) continue;
      fused.bits = rule.bits;
      was_used = true;
    }
    if (!was_used) {
      refuse("grid.layer_bits: {} names no layer; they have names like {}", quote(rule.pattern),
             all.back().layers.back().name);
    }
  }
}

/// Gives the layers that have no width yet that of `grid`, or one bit more. Here the allocator counts bits for bytes.
void share_extra_bits(std::vector<Fused>& all, const GridOptions& grid, double extra_bits, const Cost& cost) {
  std::vector<MatrixGroup> groups;
  double bits = 0;
  for (const Fused& fused : all) {
    if (fused.bits) continue;
    uint64_t weights = 0;
    for (const MatrixSpec& layer : fused.layers) weights += layer.weights();
    groups.push_back({fused.layers, {{{grid.bits}, 0}, {{grid.bits + 1}, weights}}});
    bits += extra_bits * static_cast<double>(weights);
  }
  const Cost alike = [](const MatrixSpec& layer, const GridOptions& own) {
    return std::ldexp(layer.weights(), -2 * static_cast<int>(own.bits));
  };
  const std::vector<size_t> choices = allocate(groups, static_cast<uint64_t>(bits), cost ? cost : alike);
  for (auto choice = choices.begin(); Fused& fused : all) {
    if (!fused.bits) fused.bits = grid.bits + static_cast<int64_t>(*choice++);
  }
}

/// On one of llama.cpp's types, another width is that width's K type.
GridOptions with_layer_types(const ModelConfig& config, GridOptions grid) {
  if (!grid.traits().is_ggml()) return grid;
  const std::map<MatrixId, int64_t> widths = std::exchange(grid.layer_bits, {});
  for (const MatrixSpec& layer : all_matrices(config)) {
    const GridType wanted = widths.contains(layer.id) ? k_type(widths.at(layer.id)) : grid.type;
    if (const GridType type = type_for_row(wanted, layer.inputs); type != grid.type) grid.layer_types[layer.id] = type;
  }
  return grid;
}

/// A matrix that is MXFP4 already gains nothing from a type of llama.cpp's that is no smaller.
GridOptions with_mxfp4_copied(const ModelConfig& config, GridOptions grid) {
  for (const MatrixSpec& matrix : all_matrices(config)) {
    if (is_outdone_by_copy(matrix, grid.of(matrix.id).traits())) grid.layer_types[matrix.id] = GridType::mxfp4;
  }
  return grid;
}

/// Errors in the head reach the logits directly, and nothing tunes them away, so it gets more bits than the blocks.
int64_t head_bits(int64_t block_bits) { return block_bits == 8 ? 8 : std::clamp<int64_t>(block_bits + 1, 4, 6); }

GridOptions with_affine_embeddings(const ModelConfig& config, GridOptions grid) {
  for (const MatrixSpec& embedding : all_embeddings(config)) {
    if (grid.group_size == 0 || embedding.inputs % grid.group_size != 0) continue;
    grid.layer_types[embedding.id] = grid.type;
    if (embedding.id != per_layer_embedding_id) grid.layer_bits[embedding.id] = head_bits(grid.bits);
  }
  return grid;
}

}  // namespace

GridOptions choose_widths(const ModelConfig& config, GridOptions grid, const MixOptions& mix, const Cost& cost) {
  if (!grid.traits().is_configurable()) grid.bits = grid.traits().width();
  std::vector<Fused> all = fused_layers(config);
  apply_patterns(mix.patterns, all);
  grid.float_layers = float_layers(config, mix.patterns);

  if (mix.extra_bits > 0) share_extra_bits(all, grid, mix.extra_bits, cost);
  for (const Fused& fused : all) {
    if (fused.bits.value_or(grid.bits) == grid.bits || fused.bits == LayerPattern::float_bits) continue;
    for (const MatrixSpec& layer : fused.layers) grid.layer_bits[layer.id] = *fused.bits;
  }
  grid = with_mxfp4_copied(config, with_layer_types(config, grid));
  if (mix.all_parts) grid.draft_type = grid.traits().is_ggml() ? grid.type : k_type(grid.bits);
  if (mix.is_head_open && grid.traits().is_affine()) return with_affine_embeddings(config, grid);
  if (!mix.head && !(mix.is_head_open && grid.traits().is_ggml())) return grid;
  const GridType head = mix.head.value_or(k_type(head_bits(grid.bits)));
  for (const MatrixSpec& embedding : token_embeddings(config))
    grid.layer_types[embedding.id] = type_for_row(head, embedding.inputs);
  // As in llama.cpp, this one takes the blocks' type. A size in bytes starts from 4 bits.
  if (mix.is_head_open && config.per_layer_embedding) {
    const int64_t inputs = config.per_layer_embedding->inputs;
    const GridType type = type_for_row(grid.type, inputs);
    if (inputs % traits_of(type).block_size == 0) grid.layer_types[per_layer_embedding_id] = type;
  }
  return grid;
}

std::set<MatrixId> float_layers(const ModelConfig& config, const std::vector<LayerPattern>& patterns) {
  if (std::ranges::count(patterns, LayerPattern::float_bits, &LayerPattern::bits) == 0) return {};
  std::vector<Fused> all = fused_layers(config);
  apply_patterns(patterns, all);
  if (std::erase_if(all, [](const Fused& fused) { return fused.bits != LayerPattern::float_bits; }) == 0)
    refuse("grid.layer_bits leaves every layer in float, so nothing would be quantized: name fewer");
  std::set<MatrixId> floats;
  for (const Fused& fused : all) {
    for (const MatrixSpec& layer : fused.layers) {
      if (layer.expert()) {
        refuse("grid.layer_bits leaves {} in float, which a routed expert cannot be: give it 8 bits, or name others",
               layer.name);
      }
      floats.insert(layer.id);
    }
  }
  return floats;
}

std::set<MatrixId> named_layers(const ModelConfig& config, const std::vector<LayerPattern>& patterns) {
  std::set<MatrixId> named;
  for (const Fused& fused : fused_layers(config)) {
    if (std::ranges::none_of(patterns, [&](const LayerPattern& rule) { return names_any(rule, fused); })) continue;
    for (const MatrixSpec& layer : fused.layers) named.insert(layer.id);
  }
  return named;
}

}  // namespace vqround
