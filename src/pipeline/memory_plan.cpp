#include "pipeline/memory_plan.h"

#include <cmath>

#include "model/sampling.h"
#include "pipeline/budget.h"
#include "quant/rounded.h"

namespace vqround {
namespace {

constexpr double fp32 = sizeof(float);

/// A run's sizes: in values, unless the name says bytes.
struct Sizes {
  Sizes(const Checkpoint& checkpoint, const Settings& settings, bool on_gpu) {
    const ModelConfig& config = checkpoint.config;
    blocks = config.blocks;
    hidden = config.hidden;
    window = settings.calibration.seqlen;
    stored_bytes = element_size(checkpoint.type);
    table_bytes = stored_bytes * config.vocabulary * config.embedding;
    outer_bytes = table_bytes * (config.tied || !on_gpu ? 1 : 2);
    for (const LayerShape& shape : block_layers(config, 0)) {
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
  }

  /// What a forward pass over a batch of `windows` makes in a block, with the tiles of its weights.
  double batch_bytes(double windows) const {
    return fp32 * (std::min<double>(windows, batch_windows(window)) * window * forward + 2 * tile);
  }
  double stream_bytes(double windows) const { return fp32 * windows * window * hidden; }

  /// A block being tuned, beside its cells: parameters, gradients, Adam's two moments and the members; and the grids.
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
  bool has_codebook;
};

}  // namespace

MemoryPlan::MemoryPlan(const Checkpoint& checkpoint, const Settings& settings, const Site& site)
    : site_(site), blocks_(checkpoint.config.blocks) {
  const Sizes s(checkpoint, settings, site.on_gpu);
  const WindowSplit split = split_windows(settings);
  const auto owned = [&](WindowRange range) { return static_cast<double>(ceil_div(range.size(), site.processes)); };
  const double float_block = s.stored_bytes * s.block;
  const double cells = (s.cell_bytes + s.index_bytes) * s.block;
  // On a GPU, the next block arrives while one is at work, and passes through pinned memory.
  const double in_transit = site.on_gpu ? 2 : 1;
  const double pinned = site.on_gpu ? 2 * float_block : 0;
  const double libraries = site.on_gpu ? 1.5e9 : 230e6;
  base_ = libraries + (split.reads_text() ? 8 * settings.calibration.samples * s.window : 0);

  if (split.reads_text() && settings.calibration.data == own_text) {
    const double cache = 2 * fp32 * s.blocks * s.window * checkpoint.config.kv_heads * checkpoint.config.head_size;
    const double caches = std::max(cache, std::min<double>(sampling_cache_bytes, cache * settings.calibration.samples));
    demands_[Phase::sample] = {pinned, s.outer_bytes + in_transit * float_block + caches + 4 * fp32 * s.logits, 0,
                               float_block};
  }
  if (settings.transform.rotate) {
    demands_[Phase::transform] = {std::max(2 * float_block + 2 * s.stored_bytes * s.layer, 4 * s.table_bytes), 32e6};
    stored_ += s.blocks * float_block + 2 * s.table_bytes;
  }
  if (split.sensitivity.size() > 0) {
    const double activations = fp32 * s.window * s.graph;
    demands_[Phase::sensitivity] = {pinned,
                                    s.outer_bytes + in_transit * float_block + s.stream_bytes(s.blocks) +
                                        2 * activations + 4 * fp32 * (s.logits + s.chunk),
                                    0, float_block + activations};
  }

  Demand& start = demands_[Phase::initialize] = {pinned, float_block + 2 * s.block + 2 * s.layer + 6 * fp32 * s.chunk};
  double streams = 0;
  if (settings.clipping.epochs > 0) {
    streams = 2;
    start.device += 8 * fp32 * s.block + fp32 * s.window * (s.graph + s.forward);
  } else if (settings.init.compensate) {
    streams = settings.init.drift > 0 ? 2 : 1;
    const double solving = fp32 * (3 * s.input * s.input + 4 * s.chunk);
    const double summing = fp32 * s.input * s.input + 1.5 * s.batch_bytes(owned(split.init));
    start.device += s.block + (streams - 1) * fp32 * s.layer + std::max(solving, summing);
    if (settings.init.inputs == Inputs::quantized_model)
      start.per_block = fp32 * owned(split.init) * s.window * s.input / s.blocks;
  }
  start.spillable = streams * s.stream_bytes(owned(split.init));
  const bool is_learned = settings.tune.rounding != Learned::none;
  stored_ += s.blocks * ((is_learned ? 2 : 1) * s.block + 2 * fp32 * s.block_groups);
  double passing = 2 * streams * s.stream_bytes(split.init.size());  // A snapshot, and the next one being written.

  if (is_learned) {
    const double factors = s.index_bytes * s.block + fp32 * s.block_parameters;
    demands_[Phase::cluster] = {pinned + factors, (2 + 4 * fp32) * s.layer};
    stored_ += s.blocks * factors;
  }
  if (settings.tune.runs()) {
    const double lessons = s.stream_bytes(split.lessons().size());
    const double checkpoint_bytes = 3 * fp32 * s.block_parameters + (settings.tune.harden ? s.cell_bytes * s.block : 0);
    stored_ += s.blocks * s.block;
    if (settings.tune.objective == Target::block) {
      demands_[Phase::tune] = {pinned,
                               float_block + 3 * s.block + cells + s.state_bytes() + s.backward_bytes() +
                                   s.batch_bytes(owned(split.lessons())),
                               2 * s.stream_bytes(owned(split.lessons()))};
      passing = std::max(passing, 4 * lessons + 2 * checkpoint_bytes);
    } else {
      demands_[Phase::teacher] = {pinned, float_block + s.batch_bytes(owned(split.lessons())),
                                  s.stream_bytes(owned(split.lessons()))};
      const double fixed_state = s.blocks * s.state_bytes() + s.outer_bytes + in_transit * cells + 3 * s.layer;
      demands_[Phase::tune] = {pinned,
                               fixed_state + s.stream_bytes(s.blocks + 4) + s.backward_bytes() + 3 * fp32 * s.logits,
                               s.blocks * cells, s.graph_bytes()};
      stored_ += lessons;
      passing = std::max(passing, s.blocks * (checkpoint_bytes + std::max(checkpoint_bytes, s.block)));
    }
  }
  stored_ += passing;

  demands_[Phase::write] = {4 * s.layer + 16e6};
  if (site.measures) {
    demands_[Phase::measure] = {
        pinned, s.outer_bytes + 2 * in_transit * s.block + s.batch_bytes(1024) + 4 * fp32 * s.logits, 0, 2 * s.block};
  }
}

Memory MemoryPlan::fixed(const Demand& demand) const {
  constexpr double gpu_context = 0.8e9;
  return site_.on_gpu ? Memory{base_ + demand.host, gpu_context + demand.device}
                      : Memory{base_ + demand.host + demand.device, 0};
}

Spare MemoryPlan::spare(Phase phase) const {
  // The estimates are not exact, and allocators waste a little.
  constexpr double safety = 0.92;
  const Memory taken = fixed(demands_.contains(phase) ? demands_.at(phase) : Demand());
  const double host = std::max(0.0, safety * site_.limit.host - taken.host);
  return site_.on_gpu ? Spare{std::max(0.0, safety * site_.limit.device - taken.device), host} : Spare{host, 0};
}

int64_t MemoryPlan::fitting_blocks(Phase phase) const {
  const Demand& demand = demands_.at(phase);
  const double left = std::max(0.0, spare(phase).near - demand.spillable);
  return demand.per_block > 0 ? static_cast<int64_t>(std::min<double>(blocks_, left / demand.per_block)) : 0;
}

Memory MemoryPlan::peak() const {
  Memory most;
  for (const auto& [phase, demand] : demands_) {
    Memory held = fixed(demand);
    const double near = std::min(demand.spillable, spare(phase).near);
    (site_.on_gpu ? held.device : held.host) += near + fitting_blocks(phase) * demand.per_block;
    held.host += std::min(demand.spillable - near, spare(phase).host);
    most = {std::max(most.host, held.host), std::max(most.device, held.device)};
  }
  return most;
}

Memory MemoryPlan::least() const {
  Memory most;
  for (const auto& [phase, demand] : demands_) {
    most = {std::max(most.host, fixed(demand).host), std::max(most.device, fixed(demand).device)};
  }
  return most;
}

double MemoryPlan::work_bytes() const {
  double spilled = 0;
  for (const auto& [phase, demand] : demands_) {
    spilled = std::max(spilled, demand.spillable - spare(phase).near - spare(phase).host);
  }
  return stored_ + spilled * site_.processes;
}

}  // namespace vqround
