#include "stages/embeddings.h"

#include "model/load/merging.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

std::optional<StageEstimate> estimate_embeddings(const RunOutline& run) {
  if (!run.settings.mix.quantizes_head()) return {};
  StageEstimate estimate = {.memory = embedding_memory(run.buffers)};
  for (const MatrixSpec& matrix : all_embeddings(run.config)) {
    if (!run.grid.quantizes(matrix.id)) continue;
    estimate.stored += matrix.weights() + run.grid_bytes(matrix);
    const bool is_solved = run.settings.init.compensate && matrix.id != per_layer_embedding_id;
    estimate.operations += run.rounding(matrix, is_solved);
  }
  return estimate;
}

/// All that tells one matrix's grid from another.
std::string grid_name(const GridOptions& own, const ScaleTypes& types) {
  if (!own.traits().is_configurable()) return own.label();
  return strfmt("{}-g{}-{}", own.label(), own.group_size, c10::toString(types.at(0)));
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
      const bool has_hessian = init_.compensate && matrix.id != per_layer_embedding_id;
      const EmbeddingSolver solver(has_hessian ? curvature_.curvature().of_embedding(matrix).hessian : Tensor(), init_,
                                   device(), own.traits().is_lattice());
      const Quantized rounded = solver.round(*merged_linear(model.checkpoint, weight_tensor(matrix).name), own,
                                             context().processes, grid.scale_types);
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
