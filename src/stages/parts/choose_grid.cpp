#include "stages/parts/choose_grid.h"

#include "base/log.h"
#include "mix/llama_cpp_rules.h"
#include "mix/widths.h"
#include "model/spec/layout.h"
#include "stages/costs.h"
#include "stages/sensitivity.h"

namespace vqround {
namespace {

/// A matrix's width, and its type or width in words.
std::pair<int64_t, std::string> kind_of(const GridOptions& own) {
  if (own.traits().is_configurable()) return {own.bits, own.label() + " bits"};
  return {own.traits().width(), own.label()};
}

/// Says how many of the blocks' weights have each type or width, and what the embeddings have.
void remark_on_shares(const ModelConfig& config, const GridOptions& grid) {
  std::map<std::pair<int64_t, std::string>, double> weights;
  double all = 0;
  for (const MatrixSpec& matrix : all_matrices(config)) {
    const std::pair<int64_t, std::string> kind = kind_of(grid.of(matrix.id));
    weights[grid.quantizes(matrix.id) ? kind : std::pair(LayerPattern::float_bits, std::string("float"))] +=
        matrix.weights();
    all += matrix.weights();
  }
  std::vector<std::string> parts;
  parts.reserve(weights.size());
  for (const auto& [kind, count] : weights) parts.push_back(strfmt("{:.0f}% {}", 100 * count / all, kind.second));
  std::string text = "the blocks' weights get " + join(parts);
  for (const MatrixSpec& embedding : token_embeddings(config)) {
    if (!grid.quantizes(embedding.id)) continue;
    text += strfmt("; the {} gets {}", embedding.id == embedding_id ? "embedding" : "head",
                   kind_of(grid.of(embedding.id)).second);
  }
  note("{}", text);
}

/// Gives the embedding and the head the types that harm least, of those that are no larger than the ones that they
/// have.
GridOptions with_best_embeddings(GridOptions grid, const ModelConfig& config, const MixOptions& mix,
                                 const Costs& costs) {
  for (const MatrixSpec& embedding : token_embeddings(config)) {
    const auto bytes = [&](const GridOptions& own) {
      return matrix_bytes(own.type, embedding.outputs, embedding.inputs);
    };
    std::vector<GridOptions> choices = candidate_grids(grid, embedding, mix.types);
    std::erase_if(choices, [&](const GridOptions& own) { return bytes(own) > bytes(grid.of(embedding.id)); });
    if (choices.empty()) continue;
    grid.layer_types[embedding.id] = std::ranges::min(choices, {}, std::bind_front(&Costs::of, &costs, embedding)).type;
  }
  return grid;
}

}  // namespace

GridOptions choose_grid(const Decoder& model, const GridOptions& grid, const MixOptions& mix, const ByteBudget& budget,
                        const Context& context) {
  const ModelConfig& config = *model.config;
  const CostsStage stage(context);
  if (!mix.has_size()) {
    const GridOptions chosen = choose_widths(
        config, grid, mix, mix.by_rules ? cost_by_rules(config, {}) : SensitivityStage(context).cost(config));
    return mix.is_head_open && grid.traits().is_ggml()
               ? with_best_embeddings(chosen, config, mix, stage.of_embeddings(model))
               : chosen;
  }
  Costs costs;
  if (!mix.by_rules) costs = stage.of_blocks(model);
  if (!mix.by_rules && mix.is_head_open) costs.tensors.merge(stage.of_embeddings(model).tensors);
  GridOptions chosen = share_bytes(
      grid, budget, mix.by_rules ? cost_by_rules(config, mix.named_size) : std::bind_front(&Costs::of, &costs));
  remark_on_shares(config, chosen);
  return chosen;
}

}  // namespace vqround
