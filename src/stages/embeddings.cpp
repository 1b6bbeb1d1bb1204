#include "stages/embeddings.h"

#include "device/transfer.h"
#include "files/pages.h"
#include "model/load/merging.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

bool is_rounded_in_parts(const ModelConfig& config, const MatrixSpec& matrix) {
  return matrix.id == per_layer_embedding_id && std::ranges::any_of(config.blocks, &BlockSpec::find<NgramSpec>);
}

std::optional<StageEstimate> estimate_embeddings(const RunOutline& run) {
  if (!run.settings.mix.quantizes_head()) return {};
  StageEstimate estimate = {.memory = embedding_memory(run.buffers)};
  for (const MatrixSpec& matrix : all_embeddings(run.config)) {
    if (!run.grid.quantizes(matrix.id)) continue;
    estimate.stored += matrix.weights() + run.grid_bytes(matrix);
    const bool is_solved = run.settings.init.compensate && matrix.id != per_layer_embedding_id;
    estimate.operations += (is_rounded_in_parts(run.config, matrix) ? 2 : 1) * run.rounding(matrix, is_solved);
  }
  return estimate;
}

/// All that tells one matrix's grid from another.
std::string grid_name(const GridOptions& own, const ScaleTypes& types) {
  if (!own.traits().is_configurable()) return own.label();
  return strfmt("{}-g{}-{}", own.label(), own.group_size, c10::toString(types.at(0)));
}

/// A table of n-grams with each weight on its nearest level. It can be larger than any memory, so each tensor is
/// made a part at a time as it is written, and the rows are rounded again for each.
LazyTensors rounded_in_parts(const std::shared_ptr<const Linear>& table, const std::string& name,
                             const GridOptions& grid, const ScaleTypes& types, Device device) {
  const int64_t rows = table->outputs(), step = chunk_rows(table->inputs(), device);
  const auto part = [=](int64_t index) {
    release_pages();
    const Tensor some = table->rows(index * step, std::min(step, rows - index * step), at::kFloat).contiguous();
    const Quantized rounded = EmbeddingSolver({}, {}, device).round(upload(some, device), grid, types);
    LazyTensors tensors;
    add_grid(tensors, name, 1, rounded.grid);
    add_positions(tensors, name, 1, StoredForm::position, rounded.codes);
    return tensors;
  };
  LazyTensors all = part(0);
  for (auto& [key, tensor] : all) {
    tensor = {tensor.type, {rows, tensor.shape[1]}, ceil_div(rows, step), [part, own = key](int64_t index) {
                return part(index).at(own).part(0);
              }};
  }
  return all;
}

}  // namespace

// Work directories have always had this stage under the name "tables".
extern const StageKind embeddings_stage = {"tables", 5, "initialize", estimate_embeddings, folder_of<EmbeddingsStage>};

StageMemory embedding_memory(const Buffers& b) {
  return {.host = b.embedding,
          .device = b.rounded_embedding + 4 * b.embedding_hessian +
                    rounding_bytes(b.embedding_chunk, b.embedding_trials, true)};
}

EmbeddingsStage::EmbeddingsStage(const Context& context)
    : Stage(embeddings_stage, context), curvature_(builds_on<CurvatureStage>()) {
  // The search reaches it through each matrix's grid, whose type is in the name of that matrix's file.
  std::tie(std::ignore, init_) = read_keys(&GridOptions::search, &Settings::init);
}

Embeddings EmbeddingsStage::run(const FloatModel& model, const ModelGrid& grid) const {
  Embeddings embeddings;
  for (const MatrixSpec& matrix : all_embeddings(*grid.config)) {
    if (!grid.options.quantizes(matrix.id)) continue;
    const GridOptions own = grid.options.of(matrix.id);
    const std::string name = std::array{"embedding", "head", "per-layer"}.at(matrix.id.index);
    const Tensors tensors = stored(name + "-" + grid_name(own, grid.scale_types), [&] {
      const NoGradients no_gradients;
      const auto table = merged_linear(model.checkpoint, weight_tensor(matrix).name);
      if (is_rounded_in_parts(*grid.config, matrix))
        return rounded_in_parts(table, name, own, grid.scale_types, device());
      const bool has_hessian = init_.compensate && matrix.id != per_layer_embedding_id;
      const EmbeddingSolver solver(has_hessian ? curvature_.curvature().of_embedding(matrix).hessian : Tensor(), init_,
                                   device(), own.traits().is_lattice());
      const Quantized rounded = solver.round(*table, own, context().processes, grid.scale_types);
      LazyTensors made;
      add_grid(made, name, 1, rounded.grid);
      add_positions(made, name, 1, StoredForm::position, rounded.codes);
      return made;
    });
    embeddings[matrix.id] = harden(read_layer(tensors, name, own));
  }
  return embeddings;
}

}  // namespace vqround
