#include "plan/buffers.h"

#include <numeric>

#include "plan/budget.h"
#include "rounding/soft_layer.h"

namespace vqround {
namespace {

/// The values that one token has in a block.
struct TokenValues {
  double forward = 0;
  double graph = 0;
};

TokenValues token_values(const ModelConfig& config, const BlockSpec& block, const TuneOptions& tuning) {
  const auto hidden = static_cast<double>(config.hidden);
  const auto lanes = static_cast<double>(config.state_width - config.hidden);
  TokenValues values;
  for (const BranchSpec& branch : block.branches) {
    double read = 0;
    for (const int64_t reader : branch.readers) read += block.matrices[reader].outputs;
    const auto mixed = static_cast<double>(block.matrices[branch.writer].inputs);
    const double streams_and_norms = 5 * hidden + 2 * lanes;
    values.forward = std::max(values.forward, streams_and_norms + read + mixed);

    const auto* attention = std::get_if<AttentionSpec>(&branch.mixer);
    const auto* mlp = std::get_if<MlpSpec>(&branch.mixer);
    const double rotated_queries = attention != nullptr ? mixed : 0;
    const double normalized_heads = attention != nullptr && attention->query_norm ? read : 0;
    // Only the SiLU gate is fused, and so keeps no activation beside its product.
    const double activated = mlp != nullptr && mlp->gate && mlp->activation != Activation::silu ? mixed : 0;
    const double norms = branch.output_norm ? 2 : 1;
    values.graph += (1 + norms) * hidden + lanes + read + mixed + rotated_queries + normalized_heads + activated;
    if (tuning.scale_rate > 0) values.graph += hidden + (attention != nullptr ? read : 0);
    if (tuning.gain_rate > 0) values.graph += norms * hidden;
  }
  return values;
}

void add_block(Buffers& b, const ModelConfig& config, const BlockSpec& block, const Settings& settings, bool on_gpu) {
  const auto raise = [](double& most, double value) { most = std::max(most, value); };
  const auto window = static_cast<double>(settings.calibration.seqlen);
  double groups = 0;
  double sub_scales = 0;
  for (const MatrixSpec& matrix : block.matrices) {
    const auto inputs = static_cast<double>(matrix.inputs);
    groups += tunable_scales(settings.grid, matrix);
    const GridTraits& traits = traits_of(type_for_row(settings.grid.type, matrix.inputs));
    if (traits.sub_scale != SubScale::none)
      sub_scales += (traits.has_minimum ? 2.0 : 1.0) * matrix.weights() / traits.group_size;
    raise(b.fixed_point, soft_weight_bytes(traits.type == GridType::integer ? settings.grid.bits : traits.bits));
    raise(b.matrix_weights, matrix.weights());
    raise(b.hessian, fp32 * inputs * inputs);
    raise(b.solver_chunk,
          fp32 * inputs * std::min(matrix.outputs, chunk_rows(matrix.inputs, on_gpu ? at::kCUDA : at::kCPU)));
    raise(b.tile, fp32 * std::min<double>(matrix.weights(), on_gpu ? 0x1p25 : std::max(0x1p20, 256 * inputs)));
  }
  raise(b.block_weights, block.weights());
  raise(b.block_groups, groups);
  raise(b.block_sub_scales, sub_scales);
  raise(b.float_block, b.stored_weight * (block.weights() + (on_gpu ? constant_values(block) : 0)));
  const TokenValues values = token_values(config, block, settings.tune);
  raise(b.window_forward, fp32 * window * values.forward);
  raise(b.window_graph, fp32 * window * values.graph);
}

void add_tables(Buffers& b, const ModelConfig& config, bool on_gpu) {
  constexpr double code_and_grid = 1.25;
  const MatrixSpec& table = config.embedding;
  b.rounded_table = code_and_grid * table.weights();
  b.rounded_tables = b.rounded_table * (config.tied ? 1 : 2);
  const int64_t rows = std::min(table.outputs, chunk_rows(table.inputs, on_gpu ? at::kCUDA : at::kCPU));
  b.solver_chunk = std::max(b.solver_chunk, fp32 * table.inputs * rows);
}

}  // namespace

int64_t constant_values(const BlockSpec& block) {
  int64_t count = 0;
  for (const auto& [tensor, dim, first, size] : block.constants) {
    count += std::accumulate(tensor.shape.begin(), tensor.shape.end(), int64_t{1}, std::multiplies<>()) /
             tensor.shape[dim] * size;
  }
  return count;
}

Buffers buffer_sizes(const Checkpoint& checkpoint, const Settings& settings, bool on_gpu) {
  const ModelConfig& config = checkpoint.config;
  const int64_t window = settings.calibration.seqlen;
  Buffers b;
  b.blocks = config.block_count();
  b.blocks_in_transit = on_gpu ? 2 : 1;
  b.batch_windows = batch_windows(window);
  b.block_parameters = rounding_parameters(config, settings) / b.blocks;
  b.has_codebook = settings.tune.rounding == Learned::codebook;

  b.stored_weight = element_size(checkpoint.type);
  for (const LayerPattern& rule : settings.mix.patterns)
    b.fixed_point = std::max<double>(b.fixed_point, soft_weight_bytes(rule.bits));
  // Which matrices get more bits is known only once they have been measured.
  if (settings.mix.has_size()) b.fixed_point = soft_weight_bytes(8);
  b.codebook_index = b.has_codebook ? 2.0 / settings.codebook.dim : 0;

  double constants = 0;
  for (const BlockSpec& block : config.blocks) {
    add_block(b, config, block, settings, on_gpu);
    if (on_gpu) constants = std::max(constants, b.stored_weight * constant_values(block));
  }
  for (const BlockSpec& block : config.blocks) b.block_equivalents += block.weights() / b.block_weights;
  b.table = b.stored_weight * config.embedding.weights();
  b.outer_weights = b.table * (config.tied || !on_gpu ? 1 : 2);
  if (settings.mix.quantizes_head()) add_tables(b, config, on_gpu);
  b.table_hessian = fp32 * config.embedding.inputs * config.embedding.inputs;
  b.tuned_block = (b.fixed_point + b.codebook_index) * b.block_weights + constants;
  b.pinned = on_gpu ? 4 * b.float_block : 0;
  // Capping the logits keeps a second copy of them, and their slopes.
  b.logits = fp32 * std::min(logit_rows, window) * config.vocabulary * (config.logit_cap > 0 ? 2 : 1);
  b.window_state = fp32 * window * config.state_width;
  b.window_writer_input = fp32 * window * widest_writer(config);
  return b;
}

}  // namespace vqround
