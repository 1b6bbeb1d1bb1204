#include "plan/memory_estimate.h"

#include "model/sampling.h"
#include "plan/budget.h"
#include "plan/buffers.h"
#include "plan/disk_estimate.h"
#include "plan/positions.h"

namespace vqround {
namespace {

/// A product or a softmax over some logits holds about this many arrays of their size at once.
constexpr double logit_copies = 4;

PhaseMemory sampling(const Buffers& b, const ModelConfig& config, const CalibrationOptions& text) {
  const auto one_cache = static_cast<double>(cache_bytes(config, text.seqlen));
  const double caches = std::max(one_cache, std::min<double>(sampling_cache_bytes, one_cache * text.samples));
  const double weights = b.outer_weights + b.blocks_in_transit * b.float_block;
  return {.host = b.pinned, .device = weights + caches + logit_copies * b.logits, .per_block = b.float_block};
}

PhaseMemory transforming(const Buffers& b) {
  const double block_and_turned = 2 * b.float_block + 2 * b.stored_weight * b.matrix_weights;
  const double tables_and_turned = 4 * b.table;
  constexpr double rows_in_float64 = 32e6;
  return {.host = std::max(block_and_turned, tables_and_turned), .device = rows_in_float64};
}

PhaseMemory measuring_sensitivity(const Buffers& b) {
  const double weights = b.outer_weights + b.blocks_in_transit * b.float_block;
  const double block_inputs = b.blocks * b.window_state;
  const double graph_and_gradients = 2 * b.window_graph;
  const double temporaries = logit_copies * b.logits + 4 * b.solver_chunk + 2 * b.table_hessian;
  return {.host = b.pinned,
          .device = weights + block_inputs + graph_and_gradients + temporaries,
          .per_block = b.float_block + b.window_graph};
}

/// How many streams carry the windows through initialization: the float model's, the rounded one's, or both.
double initial_streams(const Settings& settings) {
  if (settings.clipping.epochs > 0) return 2;
  return settings.init.compensate ? (settings.init.drift > 0 ? 2 : 1) : 0;
}

PhaseMemory initializing(const Buffers& b, const Settings& settings, double windows) {
  const double positions = sizeof(int16_t) * b.block_weights;
  const double fitting = 6 * b.solver_chunk;
  PhaseMemory memory = {.host = b.pinned,
                        .device = b.float_block + positions + fitting,
                        .spillable = initial_streams(settings) * windows * b.window_state};
  if (settings.clipping.epochs > 0) {
    const double differentiable_rounding = 8 * fp32 * b.block_weights;
    memory.device += differentiable_rounding + b.window_graph + b.window_forward;
  }
  if (!settings.init.compensate) return memory;

  const double codes = b.block_weights;
  const double drift_target = settings.init.drift > 0 ? fp32 * b.matrix_weights : 0;
  const double solving = 3 * b.hessian + 4 * b.solver_chunk;
  const double summing = b.hessian + 1.5 * b.batch_forward(windows);
  memory.device += codes + drift_target + std::max(solving, summing);
  // The writers' inputs are kept as far as they fit.
  if (settings.init.inputs == Inputs::quantized_model) memory.per_block = windows * b.window_writer_input / b.blocks;
  return memory;
}

PhaseMemory rounding_tables(const Buffers& b) {
  return {.host = b.table, .device = b.rounded_table + 4 * b.table_hessian + 10 * b.solver_chunk};
}

PhaseMemory clustering(const Buffers& b) {
  const double positions_and_latents = (sizeof(int16_t) + 3 * fp32) * b.matrix_weights;
  return {.host = b.pinned + b.block_factors(), .device = positions_and_latents};
}

PhaseMemory teaching(const Buffers& b, double windows) {
  return {.host = b.pinned, .device = b.float_block + b.batch_forward(windows), .spillable = windows * b.window_state};
}

PhaseMemory reconstructing(const Buffers& b, double windows) {
  const double start_and_result = 3 * b.block_weights;
  const double weights = b.float_block + start_and_result + b.tuned_block;
  return {.host = b.pinned,
          .device = weights + b.tuning_state() + b.backward_pass() + b.batch_forward(windows),
          .spillable = 2 * windows * b.window_state};
}

PhaseMemory distilling(const Buffers& b) {
  const double block_inputs_and_ends = (b.blocks + 4) * b.window_state;
  const double both_logits_and_gradient = 3 * b.logits;
  const double stepping =
      b.outer_weights + b.rounded_tables + block_inputs_and_ends + b.backward_pass() + both_logits_and_gradient;
  const double loading = 5 * b.matrix_weights;
  const double passing = b.blocks_in_transit * b.tuned_block;
  return {.host = b.pinned,
          .device = b.blocks * b.tuning_state() + std::max(stepping, loading) + passing,
          .spillable = b.block_equivalents * b.tuned_block,
          .per_block = b.kept_graph(),
          .passing = passing};
}

PhaseMemory writing(const Buffers& b, const ModelConfig& config, bool is_learned) {
  constexpr double file_buffers = 16e6;
  const double codes_and_packed = std::max(4 * b.matrix_weights, 2 * b.rounded_table);
  const double figures_of_the_latent = is_learned ? 6 * fp32 * config.hidden * config.hidden : 0;
  return {.host = codes_and_packed + file_buffers, .device = figures_of_the_latent};
}

PhaseMemory measuring(const Buffers& b) {
  const double block_positions = sizeof(int16_t) * b.block_weights;
  const double weights = b.outer_weights + b.blocks_in_transit * block_positions;
  return {.host = b.pinned,
          .device = weights + b.batch_forward(b.batch_windows) + logit_copies * b.logits,
          .per_block = block_positions};
}

}  // namespace

MemoryEstimate estimate_memory(const Checkpoint& checkpoint, const Settings& settings, const Hardware& hardware) {
  const Buffers b = buffer_sizes(checkpoint, settings, hardware.on_gpu);
  const WindowSplit split = split_windows(settings);
  const CalibrationOptions& text = settings.calibration;
  const bool is_learned = settings.tune.rounding != Learned::none;
  const auto owned = [&](WindowRange range) { return static_cast<double>(ceil_div(range.size(), hardware.processes)); };

  std::map<Phase, PhaseMemory> phases;
  if (split.reads_text() && text.data == own_text) phases[Phase::sample] = sampling(b, checkpoint.config, text);
  if (settings.transform.rotate) phases[Phase::transform] = transforming(b);
  if (split.sensitivity.size() + split.curvature.size() > 0) phases[Phase::sensitivity] = measuring_sensitivity(b);
  if (settings.mix.quantizes_head()) phases[Phase::tables] = rounding_tables(b);
  Settings solving = settings;
  if (joins_windows(settings, checkpoint.config, split.init.size()))
    solving.calibration.seqlen = checkpoint.config.positions;
  const int64_t sequences = ceil_div(split.init.size() * text.seqlen, solving.calibration.seqlen);
  phases[Phase::initialize] =
      initializing(buffer_sizes(checkpoint, solving, hardware.on_gpu), settings, owned({0, sequences}));
  if (is_learned) phases[Phase::cluster] = clustering(b);
  if (settings.tune.runs() && settings.tune.objective == Target::block) {
    phases[Phase::tune] = reconstructing(b, owned(split.teacher()));
  } else if (settings.tune.runs()) {
    phases[Phase::teacher] = teaching(b, owned(split.teacher()));
    phases[Phase::tune] = distilling(b);
  }
  phases[Phase::write] = writing(b, checkpoint.config, is_learned);
  if (hardware.measures) phases[Phase::measure] = measuring(b);

  const double libraries = hardware.on_gpu ? 1.5e9 : 200e6;
  const double tokens = split.reads_text() ? static_cast<double>(sizeof(int64_t)) * text.samples * text.seqlen : 0;
  return {libraries + tokens, stage_file_bytes(checkpoint, settings), phases};
}

}  // namespace vqround
