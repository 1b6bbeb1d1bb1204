#include "plan/memory_estimate.h"

#include <cmath>

#include "model/sampling.h"
#include "plan/budget.h"
#include "quant/rounded.h"

namespace vqround {
namespace {

constexpr double fp32 = sizeof(float);

/// A run's sizes: in values, unless the name says bytes.
struct Sizes {
  Sizes(const Checkpoint& checkpoint, const Settings& settings, const Hardware& hardware)
      : processes(hardware.processes) {
    const bool on_gpu = hardware.on_gpu;
    const ModelConfig& config = checkpoint.config;
    blocks = config.blocks;
    hidden = config.hidden;
    window = settings.calibration.seqlen;
    stored_bytes = element_size(checkpoint.type);
    table_bytes = stored_bytes * config.vocabulary * config.embedding;
    outer_bytes = table_bytes * (config.tied || !on_gpu ? 1 : 2);
    for (const MatrixSpec& shape : block_layers(config, 0)) {
      const auto size = static_cast<double>(shape.outputs * shape.inputs);
      block += size;
      block_groups += settings.grid.group_size > 0 ? size / settings.grid.group_size : shape.outputs;
      layer = std::max(layer, size);
      input = std::max<double>(input, shape.inputs);
      const int64_t rows = std::min(shape.outputs, chunk_rows(shape.inputs, on_gpu ? at::kCUDA : at::kCPU));
      chunk = std::max<double>(chunk, rows * shape.inputs);
    }
    const double queries = config.heads * config.head_size;
    const double keys = config.kv_heads * config.head_size;
    const double mlp = (config.gated ? 3.0 : 2.0) * config.intermediate;
    forward = 5 * hidden + mlp;
    graph = 4 * hidden + 3 * queries + 2 * keys + mlp;
    if (settings.tune.scale_rate > 0) graph += 2 * hidden + queries + keys;
    if (settings.tune.gain_rate > 0) graph += 2 * hidden;
    logits = std::min<double>(logit_rows, window) * config.vocabulary;
    tile = std::min(layer, on_gpu ? 0x1p25 : std::max(0x1p20, 256 * input));
    const auto is_wide = [](const LayerPattern& rule) { return rule.bits > 4; };
    cell_bytes = settings.grid.bits > 4 || std::ranges::any_of(settings.mix.patterns, is_wide) ? 2 : 1;
    has_codebook = settings.tune.rounding == Learned::codebook;
    index_bytes = has_codebook ? 2.0 / settings.codebook.dim : 0;
    block_parameters = static_cast<double>(rounding_parameters(config, settings)) / blocks;
    float_block_bytes = stored_bytes * block;
    cells_bytes = (cell_bytes + index_bytes) * block;
    // On a GPU, the next block arrives while one is at work, and passes through pinned memory.
    in_transit = on_gpu ? 2 : 1;
    pinned_bytes = on_gpu ? 4 * float_block_bytes : 0;
  }

  /// One process's share of the windows.
  double owned(WindowRange range) const { return static_cast<double>(ceil_div(range.size(), processes)); }

  /// What a forward pass over a batch of `windows` makes in a block, with the tiles of its weights.
  double batch_bytes(double windows) const {
    return fp32 * (std::min<double>(windows, batch_windows(window)) * window * forward + 2 * tile);
  }
  double stream_bytes(double windows) const { return fp32 * windows * window * hidden; }

  double factor_bytes() const { return index_bytes * block + fp32 * block_parameters; }

  /// A block being tuned, beside its fixed-point weights: parameters, gradients, Adam's two moments and the members;
  /// and the grids.
  double state_bytes() const {
    return fp32 * (6 * block_parameters + (has_codebook ? 0 : 2 * block) + 8 * block_groups);
  }
  /// What one window's pass through a block keeps for the way back.
  double graph_bytes() const { return fp32 * (window * graph + (has_codebook ? 3 * block_parameters : 3 * block)); }
  double backward_bytes() const { return graph_bytes() + fp32 * (window * forward + 4 * tile); }

  double blocks, hidden, window, stored_bytes, table_bytes, outer_bytes;
  double block = 0, block_groups = 0, layer = 0, input = 0, chunk = 0;
  double forward, graph;  ///< For each token.
  double logits, tile, cell_bytes, index_bytes, block_parameters;
  double float_block_bytes, cells_bytes, in_transit, pinned_bytes;
  bool has_codebook;
  int64_t processes;
};

PhaseMemory sampling(const Sizes& s, const ModelConfig& config, int64_t samples) {
  const double cache = 2 * fp32 * s.blocks * s.window * config.kv_heads * config.head_size;
  const double caches = std::max(cache, std::min<double>(sampling_cache_bytes, cache * samples));
  return {s.pinned_bytes, s.outer_bytes + s.in_transit * s.float_block_bytes + caches + 4 * fp32 * s.logits, 0,
          s.float_block_bytes};
}

PhaseMemory measuring_harm(const Sizes& s) {
  const double activations = fp32 * s.window * s.graph;
  const double weights = s.outer_bytes + s.in_transit * s.float_block_bytes;
  return {s.pinned_bytes, weights + s.stream_bytes(s.blocks) + 2 * activations + 4 * fp32 * (s.logits + s.chunk), 0,
          s.float_block_bytes + activations};
}

double initial_streams(const Settings& settings) {
  if (settings.clipping.epochs > 0) return 2;
  return settings.init.compensate ? (settings.init.drift > 0 ? 2 : 1) : 0;
}

PhaseMemory initializing(const Sizes& s, const Settings& settings, double windows) {
  PhaseMemory memory = {s.pinned_bytes, s.float_block_bytes + 2 * s.block + 6 * fp32 * s.chunk,
                        initial_streams(settings) * s.stream_bytes(windows)};
  if (settings.clipping.epochs > 0) memory.device += fp32 * (8 * s.block + s.window * (s.graph + s.forward));
  if (!settings.init.compensate) return memory;
  const double solving = fp32 * (3 * s.input * s.input + 4 * s.chunk);
  const double summing = fp32 * s.input * s.input + 1.5 * s.batch_bytes(windows);
  memory.device += s.block + (settings.init.drift > 0 ? fp32 * s.layer : 0) + std::max(solving, summing);
  // The writers' inputs, which are kept as far as they fit.
  if (settings.init.inputs == Inputs::quantized_model)
    memory.per_block = fp32 * windows * s.window * s.input / s.blocks;
  return memory;
}

PhaseMemory reconstructing(const Sizes& s, double windows) {
  const double weights = s.float_block_bytes + 3 * s.block + s.cells_bytes;
  return {s.pinned_bytes, weights + s.state_bytes() + s.backward_bytes() + s.batch_bytes(windows),
          2 * s.stream_bytes(windows)};
}

PhaseMemory distilling(const Sizes& s) {
  const double stepping = s.outer_bytes + s.stream_bytes(s.blocks + 4) + s.backward_bytes() + 3 * fp32 * s.logits;
  const double loading = 5 * s.layer;
  const double passing = s.in_transit * s.cells_bytes;
  return {s.pinned_bytes, s.blocks * s.state_bytes() + std::max(stepping, loading) + passing, s.blocks * s.cells_bytes,
          s.graph_bytes(), passing};
}

double stage_file_bytes(const Sizes& s, const Settings& settings, const WindowSplit& split) {
  const bool is_learned = settings.tune.rounding != Learned::none;
  double kept = s.blocks * ((is_learned ? 2 : 1) * s.block + 2 * fp32 * s.block_groups);
  if (settings.transform.rotate) kept += s.blocks * s.float_block_bytes + 2 * s.table_bytes;
  if (is_learned) kept += s.blocks * s.factor_bytes();
  // A snapshot or checkpoint is there twice while it is being replaced.
  const double snapshots = 2 * initial_streams(settings) * s.stream_bytes(split.init.size());
  if (!settings.tune.runs()) return kept + snapshots;
  kept += s.blocks * s.block;
  const double lessons = s.stream_bytes(split.lessons().size());
  const double checkpoint = 3 * fp32 * s.block_parameters + (settings.tune.harden ? s.cell_bytes * s.block : 0);
  if (settings.tune.objective == Target::block) return kept + std::max(snapshots, 4 * lessons + 2 * checkpoint);
  return kept + lessons + std::max(snapshots, s.blocks * (checkpoint + std::max(checkpoint, s.block)));
}

}  // namespace

MemoryEstimate estimate_memory(const Checkpoint& checkpoint, const Settings& settings, const Hardware& hardware) {
  const Sizes s(checkpoint, settings, hardware);
  const WindowSplit split = split_windows(settings);
  const int64_t samples = split.reads_text() ? settings.calibration.samples : 0;
  const double libraries = hardware.on_gpu ? 1.5e9 : 200e6;
  const bool is_learned = settings.tune.rounding != Learned::none;
  const double lessons = s.owned(split.lessons());

  std::map<Phase, PhaseMemory> phases;
  if (samples > 0 && settings.calibration.data == own_text)
    phases[Phase::sample] = sampling(s, checkpoint.config, samples);
  if (settings.transform.rotate) {
    phases[Phase::transform] = {std::max(2 * s.float_block_bytes + 2 * s.stored_bytes * s.layer, 4 * s.table_bytes),
                                32e6};
  }
  if (split.sensitivity.size() > 0) phases[Phase::sensitivity] = measuring_harm(s);
  phases[Phase::initialize] = initializing(s, settings, s.owned(split.init));
  if (is_learned) phases[Phase::cluster] = {s.pinned_bytes + s.factor_bytes(), (2 + 3 * fp32) * s.layer};
  if (settings.tune.runs() && settings.tune.objective == Target::block) {
    phases[Phase::tune] = reconstructing(s, lessons);
  } else if (settings.tune.runs()) {
    phases[Phase::teacher] = {s.pinned_bytes, s.float_block_bytes + s.batch_bytes(lessons), s.stream_bytes(lessons)};
    phases[Phase::tune] = distilling(s);
  }
  // The device's part is for the report's figures of the latent.
  phases[Phase::write] = {4 * s.layer + 16e6, is_learned ? 6 * fp32 * s.hidden * s.hidden : 0};
  if (hardware.measures) {
    phases[Phase::measure] = {s.pinned_bytes,
                              s.outer_bytes + 2 * s.in_transit * s.block + s.batch_bytes(1024) + 4 * fp32 * s.logits, 0,
                              2 * s.block};
  }
  return {libraries + sizeof(int64_t) * samples * s.window, stage_file_bytes(s, settings, split), phases};
}

}  // namespace vqround
