#include "stages/initialize.h"

#include "base/log.h"
#include "calibration/positions.h"
#include "files/digest.h"
#include "grid/bit_planes.h"
#include "model/load/tensors.h"
#include "model/spec/layout.h"
#include "solver/blocks.h"
#include "solver/experts.h"
#include "solver/rows.h"
#include "stages/curvature.h"
#include "stages/sensitivity.h"
#include "store/blockwise.h"
#include "store/snapshot.h"
#include "transform/scale_search.h"
#include "tune/clipping.h"

namespace vqround {
namespace {

/// What the blocks' files build on, beside their folder's name.
std::string basis_of(const ModelGrid& grid, const Embeddings& embeddings) {
  std::string text;
  for (const MatrixSpec& matrix : all_matrices(*grid.config)) text += grid.options.of(matrix.id).label();
  for (const auto& [id, embedding] : embeddings) {
    if (id == per_layer_embedding_id) continue;  // The solver's blocks look up the float one.
    Digest digest;
    visit_bytes(as_stored(embedding.codes), [&](std::span<const std::byte> part) { digest.add_bytes(part); });
    text += grid.options.of(id).label() + digest.hex();
  }
  return text;
}

bool stores_soft_start(const Settings& settings, bool keeps_soft) {
  return keeps_soft || learns_rounding(settings.tune.rounding);
}

/// How many hidden states carry the windows along: the float model's, the rounded one's, or both.
int followed_states(const Settings& settings) {
  if (settings.clipping.epochs > 0) return 2;
  return settings.init.compensate ? (settings.init.drift > 0 ? 2 : 1) : 0;
}

double start_bytes(const RunOutline& run) {
  const bool is_soft = stores_soft_start(run.settings, run.hardware.keeps_soft);
  double bytes = run.grid_bytes() + run.small_tensor_bytes();
  for (const MatrixSpec& matrix : all_matrices(run.config)) {
    if (!run.grid.quantizes(matrix.id)) continue;
    const GridOptions own = run.grid.of(matrix.id);
    const double packed = packed_row_bytes(matrix.inputs, own.bits);
    bytes += matrix.outputs * (!is_soft || own.traits().is_lattice() || own.copies(matrix)
                                   ? packed
                                   : (run.settings.init.compact ? 1.0 : 2.0) * matrix.inputs);
    bytes += fp32 * std::min(sampled_rows(matrix), matrix.outputs) * matrix.inputs;
  }
  return bytes;
}

/// The twins take a column in about seven operators, for all matrices that are solved together.
double twin_launches(const RunOutline& run) {
  const InitOptions& init = run.settings.init;
  if (!init.compensate || !run.hardware.uses_twins) return 0;
  double columns = 0;
  for (const BlockSpec& block : run.config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      if (branch.all_writers().empty()) continue;
      const MatrixSpec& writer = block.matrices[branch.all_writers().front()];
      const int64_t turns = writer.expert()
                                ? ceil_div(writer.storage.stack.count, experts_at_once(writer.outputs, writer.inputs))
                            : run.split.gradients.size() > 0 ? row_turns
                                                             : 1;
      columns += static_cast<double>(turns * (run.config.hidden + writer.inputs));
    }
  }
  return 7 * columns * static_cast<double>(1 + init.sweeps + (ordering_for(run.grid) != Ordering::columns ? 1 : 0));
}

std::optional<StageEstimate> estimate_initialize(const RunOutline& run) {
  const Settings& settings = run.settings;
  Settings joined = settings;
  if (joins_windows(settings, run.config, run.split.init.size())) joined.calibration.seqlen = run.config.positions;
  const int64_t sequences = ceil_div(run.split.init.size() * settings.calibration.seqlen, joined.calibration.seqlen);
  const Buffers b = run.buffers_for(joined);
  StageEstimate estimate = {.memory = solving_memory(b, settings, run.owned({0, sequences})),
                            .stored = start_bytes(run),
                            .stored_at_work = b.snapshot(followed_states(settings), sequences),
                            .operations = hessian_operations(run, settings.init, run.split.init)};
  estimate.operations.launches = twin_launches(run);
  estimate.operations += run.passes(&Operations::tuning, run.split.init.size() * settings.clipping.epochs, 3, 0);
  if (settings.init.compensate && settings.init.inputs == Inputs::quantized_model)
    estimate.repeated = run.passes(&Operations::calibration, run.split.init.size(), 0.6, 0);
  for (const MatrixSpec& matrix : all_matrices(run.config)) {
    if (!run.grid.quantizes(matrix.id)) continue;
    estimate.operations += run.rounding(matrix, settings.init.compensate && !run.grid.copies(matrix));
    const GridOptions own = run.grid.of(matrix.id);
    if (settings.init.column_scales && own.group_size == 0 && !matrix.expert())
      estimate.operations.elementwise += 6000.0 * matrix.weights();
    const auto coupled = static_cast<double>(run.split.gradients.size() > 0 ? output_hessian_values(matrix) : 0);
    estimate.operations.plain += coupled * (matrix.inputs + 2 * coupled / matrix.outputs);
  }
  return estimate;
}

}  // namespace

extern const StageKind initialize_stage = {"initialize", 6, "initialize", estimate_initialize,
                                           folder_of<InitializeStage>};

StageMemory solving_memory(const Buffers& b, const Settings& settings, double windows) {
  const double states = followed_states(settings);
  const double result = sizeof(int16_t) * b.block_weights + b.block_grids() + b.block_samples;
  const double passing = b.passing_batches(states, windows);
  StageMemory memory = {.host = b.pinned,
                        .device = b.float_block + result + passing,
                        .spillable = states * windows * b.window_state,
                        .passing = passing};
  const double rounding = rounding_bytes(b.solver_chunk, b.grid_trials, settings.init.compensate);
  if (settings.clipping.epochs > 0) {
    const double differentiable_rounding = 6 * fp32 * b.block_weights;
    memory.device += std::max(differentiable_rounding + b.window_graph + b.backward_pass() + 3 * b.window_state,
                              b.batch_forward(windows));
    return memory;
  }
  if (!settings.init.compensate) {
    memory.device += rounding;
    return memory;
  }
  const bool reads_rounded = settings.init.inputs == Inputs::quantized_model;
  const double codes = reads_rounded ? b.block_weights : 0;
  const double drift_target = settings.init.drift > 0 ? fp32 * b.matrix_weights : 0;
  const double factorizing = 3 * b.hessian;
  // Rows that make up for one another are all there in fp32, with their couplings.
  const double coupled_rows = b.output_hessian > 0 ? fp32 * b.joined_weights + b.joined_hessians : 0;
  const double coupling = 6 * std::min<double>(b.output_hessian, fp32 * output_tile * output_tile);
  const double solving = 2 * b.hessian + coupled_rows + std::max(coupling, rounding);
  // While the rounded model's branch runs, the float model's results are still there.
  const double results =
      std::min(windows, b.batch_windows) * (states > 1 ? b.window_writer_input + 2 * b.window_state : 0);
  const double summing = b.hessian + b.batch_forward(windows) + results + (reads_rounded ? b.twin / 2 : 0);
  memory.device += codes + drift_target + b.expert_sums + windows * b.window_routes +
                   std::max({factorizing, solving, summing, b.expert_batch + b.tile});
  // The writers' inputs are kept as far as they fit.
  if (reads_rounded) memory.per_block = windows * b.window_writer_input / b.blocks;
  return memory;
}

Operations hessian_operations(const RunOutline& run, const InitOptions& init, WindowRange windows) {
  if (!init.compensate) return {};
  const bool has_drift = init.drift > 0;
  Operations all = run.passes(&Operations::calibration, windows.size(), has_drift ? 2 : 1, 0);

  for (const BlockSpec& block : run.config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      for (const int64_t index : branch.all_writers()) {
        const MatrixSpec& writer = block.matrices[index];
        const auto hidden = static_cast<double>(writer.outputs);
        const auto mixed = static_cast<double>(writer.inputs);
        const double sums = hidden * hidden + mixed * mixed + (has_drift ? 2 * hidden * (hidden + mixed) : 0);
        all.calibration += run.tokens(windows) * token_share(block, writer) * sums;
        all.plain += (has_drift ? 7 : 1) * std::pow(hidden, 3) / 3 + std::pow(mixed, 3) / 3;
        all.elementwise += 5000 * (hidden * hidden + mixed * mixed);  // Reordering and copying the Hessians.
      }
    }
    for (const MatrixSpec& matrix : block.matrices) {
      const auto weights = static_cast<double>(matrix.weights());
      if (has_drift) all.plain += 2 * weights * matrix.inputs;
      // Experts also run for the tokens' balance, and in part for their down matrices' Hessians and drift.
      const double further_passes = (init.balance ? 1 : 0) + (has_drift ? 5.0 : 2.0) / 3;
      if (matrix.expert())
        all.calibration += 2 * further_passes * run.tokens(windows) * token_share(block, matrix) * weights;
    }
  }
  return all;
}

InitializeStage::InitializeStage(const Context& context) : Stage(initialize_stage, context), gradients_(context) {
  builds_on<TransformStage>();
  text_ = read_text(&WindowSplit::init);
  // The first two reach it through the grid that it is given, and so do the types of the scales.
  std::tie(std::ignore, std::ignore, init_) = read_keys(&Settings::grid, &Settings::mix, &Settings::init);
  follow_types();
  read_fact([](const RunInputs& inputs) {
    std::string types;
    for (const ScalarType type : inputs.scale_types) types += std::to_string(static_cast<int>(stored_type(type)));
    return inputs.settings.grid.traits().is_configurable() ? types : "";
  });
  const auto folder_if_run = [](const StatisticStage& stage) { return stage.runs() ? stage.folder() : ""; };
  add_to_digest(folder_if_run(SensitivityStage(context)) + folder_if_run(CurvatureStage(context)) +
                folder_if_run(gradients_));
  std::tie(clipping_, clipping_steps_.batch, clipping_steps_.precision, clipping_seed_) = read_keys_if(
      &ClippingOptions::epochs, &Settings::clipping, &TuneOptions::batch, &TuneOptions::precision, &Settings::seed);
  is_soft_ = read_fact([](const RunInputs& inputs) -> std::string {
               return stores_soft_start(inputs.settings, inputs.keeps_soft) ? "soft" : "hard";
             }) == "soft";
}

RoundedModel InitializeStage::run(const FloatModel& model, const ModelGrid& grid, const Embeddings& embeddings) const {
  const int64_t blocks = grid.config->block_count();
  const StageCache files = cache();
  const auto read = [grid, files](int64_t index) {
    return read_block(files.load(block_file(index)), grid.config->blocks[index], grid.options);
  };
  RoundedModel start = {grid, read, embeddings};
  resume(files, [&] {
    files.build_on(basis_of(grid, embeddings));
    const int64_t stored = count_stored(blocks, [&](int64_t block) { return files.has(block_file(block)); });
    if (stored < blocks) round_blocks(model.decoder, start, stored, files);
    remove_snapshot(files);
    return stored == blocks;
  });
  return start;
}

void InitializeStage::round_blocks(const Decoder& model, const RoundedModel& earlier, int64_t stored,
                                   const StageCache& files) const {
  const ModelGrid& grid = earlier.grid;
  const bool clips = clipping_.epochs > 0;
  const Decoder rounded_ends = with_embeddings(model, earlier.embeddings);
  HiddenStates states(model, clips ? text_.windows : joined_if_spread(text_.windows, *grid.config),
                      clips ? HiddenStates::Follow::both : Initializer::states_for(init_), allocator(),
                      context().processes, &rounded_ends);
  states.set_precision(text_.product_type(device()));
  Initializer initializer(states, grid.options, init_, grid.scale_types);
  const Clipping clipping = {grid.options, clipping_, clipping_steps_, grid.scale_types,
                             static_cast<uint64_t>(clipping_seed_)};
  const OutputHessians outputs = gradients_.output_hessians();

  const auto replay = [&](int64_t index) { return with_rounding(model.blocks[index], earlier.block(index)); };
  const auto rescale = [&](int64_t index) -> ScaledBlock {
    const Block& block = model.blocks[index];
    if (clips || !init_.column_scales) return {block, {}, outputs};
    return search_column_scales(block.to(device()), grid.options, outputs, grid.scale_types.at(0), context().processes);
  };
  const auto solve = [&](const ScaledBlock& scaled) {
    RoundedBlock rounded = initializer.round_block(scaled.block, scaled.outputs);
    rounded.floats = scaled.floats;
    return rounded;
  };
  const auto work = [&](int64_t index) {
    const RoundedBlock rounded = clips ? clipping.round_block(model.blocks[index], states) : solve(rescale(index));
    const StoredForm form = !is_soft_ ? StoredForm::packed : init_.compact ? StoredForm::compact : StoredForm::position;
    files.save_in_background(block_file(index), block_tensors(rounded, grid.config->blocks[index], form),
                             StoredVersion::third);
  };
  // Scales change the last bits of a block's output, so a resumed run must apply them too.
  const auto float_block = [&](int64_t index) { return rescale(index).block; };
  run_blockwise(model, states, files, {"initialize", stored, replay, work, context().checkpoint_seconds, float_block});

  if (initializer.raised_dampings() > 0)
    warn("{} Hessians needed more than init.damping", initializer.raised_dampings());
  int64_t experts = 0;
  for (const BlockSpec& block : std::span(model.config->blocks).subspan(stored))
    experts += block.experts() != nullptr ? std::ssize(block.experts()->routed) : 0;
  if (experts > 0 && init_.compensate) {
    note("{} of {} experts{} saw fewer tokens than they have inputs, so they rely on their block's average statistics",
         initializer.rare_experts(), experts, stored > 0 ? " since the run resumed" : "");
  }
}

}  // namespace vqround
