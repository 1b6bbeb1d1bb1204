#include "stages/export.h"

#include "stages/parts/fitting.h"

namespace vqround {
namespace {

std::optional<StageEstimate> estimate_export(const RunOutline& run) {
  const Buffers& b = run.buffers;
  StageEstimate estimate = {
      .memory = {.host = std::max(4 * b.matrix_weights, 2 * b.rounded_embedding)},
      .operations = (run.sums.weights + b.rounded_embeddings) * Operations{.elementwise = 500, .serial = 300}};
  if (!learns_rounding(run.settings.tune.rounding)) return estimate;
  // The trace has figures of one matrix's latent.
  const BlockSpec& middle = run.config.blocks[run.config.blocks.size() / 2];
  const MatrixSpec& drawn = middle.first_writer();
  const auto weights = static_cast<double>(drawn.weights());
  estimate.memory.device = 4 * fp32 * weights + fitting_bytes(b, run.settings.codebook, weights);
  estimate.operations.plain += 30 * weights * std::min(drawn.outputs, drawn.inputs);
  return estimate;
}

}  // namespace

extern const StageKind export_stage = {"export", 11, "export", estimate_export};

ModelLayers finished_layers(const RoundedModel& tuned) {
  // A block of experts has hundreds of matrices, so it is not read again for each.
  const auto rounded = [&tuned, last = std::make_shared<RoundedBlock>()](MatrixId id) -> Rounded {
    if (id.block == outside_blocks) return {tuned.embeddings.at(id).grid, tuned.embeddings.at(id).codes};
    if (!last->layers.contains(id)) *last = tuned.block(id.block);
    return last->layers.at(id);
  };
  return {tuned.grid.options, [=](const MatrixSpec& layer) { return harden(rounded(layer.id)); },
          [=](const MatrixSpec& layer) { return rounded(layer.id).grid; }, tuned.draft};
}

Tensors changed_floats(const RoundedModel& tuned) {
  Tensors floats;
  for (int64_t index = 0; index < tuned.config().block_count(); ++index) floats.merge(tuned.block(index).floats);
  return floats;
}

}  // namespace vqround
