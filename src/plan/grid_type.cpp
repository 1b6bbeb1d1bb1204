#include "plan/grid_type.h"

#include "base/log.h"
#include "export/scheme.h"
#include "model/layout.h"
#include "recipe/settings.h"

namespace vqround {

QuantizeRequest settle_grid_type(QuantizeRequest request) {
  Output& output = request.output;
  if (const Settings asked = request.recipe.settings(); asked.is_type_open) {
    const bool needs_integers =
        asked.grid.group_size > 0 || asked.grid.symmetric || asked.clipping.epochs > 0 || output.widen;
    const GridType type =
        output.format == Format::gguf && !needs_integers ? k_type(asked.grid.bits) : GridType::integer;
    request.recipe.set("grid.type", traits_of(type).name);
  }
  if (output.format == Output().format) output.format = native_format(request.recipe.settings().grid.type);
  return request;
}

void remark_on_fallbacks(const ModelConfig& config, const GridOptions& grid) {
  const GridTraits& asked = traits_of(grid.type);
  const std::vector<MatrixSpec> matrices = all_matrices(config);
  const auto count = std::ranges::count_if(matrices, [&](const MatrixSpec& matrix) {
    return asked.fallback == grid.of(matrix.id).type && matrix.inputs % asked.block_size != 0;
  });
  if (count == 0) return;
  note(
      "{} of {} matrices have rows that are no multiple of {} weights, so they take {} in place of {}, as in llama.cpp",
      count, matrices.size(), asked.block_size, traits_of(asked.fallback.value_or(grid.type)).name, asked.name);
}

}  // namespace vqround
