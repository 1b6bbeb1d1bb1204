#include "stages/draft.h"

#include "export/scheme.h"
#include "files/digest.h"
#include "model/load/tensors.h"
#include "solver/draft_head.h"
#include "stages/initialize.h"
#include "store/snapshot.h"
#include "tune/teacher.h"

namespace vqround {
namespace {

std::optional<StageEstimate> estimate_draft(const RunOutline& run) {
  if (!run.checkpoint.draft || !run.grid.draft_type) return {};
  const Buffers& b = run.buffers;
  const WindowRange windows = run.split.draft;
  StageEstimate estimate = {
      .memory = solving_memory(b, run.settings, run.owned(windows)),
      .stored = fp32 * run.tokens(windows) * run.checkpoint.draft->config.streams_width() + 2 * b.block_weights,
      .stored_at_work = b.snapshot(1, windows.size()),
      .operations = run.passes(&Operations::calibration, windows.size(), 1, 0)};
  estimate.operations += 1 / b.blocks * hessian_operations(run, run.settings.init, windows);
  // The matrix before its block has a Hessian of twice the stream's width.
  const double joined_hessian = 4 * fp32 * run.config.hidden * run.config.hidden;
  if (windows.size() > 0)
    estimate.memory.device = std::max(estimate.memory.device, 4 * joined_hessian + b.solver_chunk);
  return estimate;
}

/// A draft head with several streams reads them before the model has joined and normalized them.
Decoder as_read_by_draft(Decoder model) {
  ModelConfig config = *model.config;
  if (config.draft_head->streams == 1) return model;
  config.final_join.reset();
  config.final_norm.reset();
  config.head.inputs = config.streams_width();
  model.config = std::make_shared<const ModelConfig>(std::move(config));
  return model;
}

/// The digest of the model leaves these out, so that no other stage depends on them.
std::string digest_of(const StoredTensors& tensors) {
  Digest digest;
  for (const auto& [name, stored] : tensors)
    visit_bytes(stored, [&](std::span<const std::byte> part) { digest.add_bytes(part); });
  return digest.hex();
}

}  // namespace

extern const StageKind draft_stage = {"draft", 10, "initialize", estimate_draft, folder_of<DraftStage>};

DraftStage::DraftStage(const Context& context) : Stage(draft_stage, context) {
  builds_on<TransformStage>();
  text_ = read_text(&WindowSplit::draft);
  std::tie(init_, search_) = read_keys(&Settings::init, &GridOptions::search);
}

std::shared_ptr<const ModelLayers> DraftStage::run(const FloatModel& model, const ModelGrid& grid) const {
  if (!model.checkpoint.draft || !grid.options.draft_type) return nullptr;
  const Checkpoint& draft = *model.checkpoint.draft;
  const GridOptions options = draft_grid(draft.config, *grid.options.draft_type, search_);
  const Tensor hidden = text_.is_wanted ? hidden_states(as_read_by_draft(model.decoder)) : Tensor();
  const Tensors tensors =
      stored(options.label() + "-" + digest_of(draft.tensors), [&] { return round(model, hidden, options); });
  const Rounded joining = read_layer(tensors, draft.config.embedding.name, options.of(embedding_id));
  const auto get = [joining,
                    block = read_block(tensors, draft.config.blocks.front(), options)](const MatrixSpec& layer) {
    return harden(layer.id == embedding_id ? joining : block.layers.at(layer.id));
  };
  return std::make_shared<const ModelLayers>(ModelLayers{options, get});
}

Tensor DraftStage::hidden_states(const Decoder& model) const {
  const StageCache files = cache();
  const std::optional<FileLock> lock = claim(files);
  work_on([&] {
    if (!files.has(teacher_file))
      run_teacher(model, text_.windows, allocator(), files, text_.product_type(device()), context().checkpoint_seconds);
    remove_snapshot(files);
  });
  return load_teacher_outputs(model, text_.windows, files).hidden;
}

LazyTensors DraftStage::round(const FloatModel& model, const Tensor& hidden, const GridOptions& grid) const {
  const Decoder draft = load_decoder(*model.checkpoint.draft);
  const auto [joining, block] = round_draft_head(draft, {model.decoder.embedding, text_.windows.tokens, hidden}, grid,
                                                 init_, allocator(), context().processes, text_.product_type(device()));
  LazyTensors tensors = block_tensors(block, draft.config->blocks.front(), StoredForm::packed);
  add_grid(tensors, draft.config->embedding.name, 1, joining.grid);
  add_positions(tensors, draft.config->embedding.name, 1, StoredForm::position, joining.codes);
  return tensors;
}

}  // namespace vqround
