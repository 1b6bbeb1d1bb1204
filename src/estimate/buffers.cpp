#include "estimate/buffers.h"

#include <numeric>

#include "base/overloaded.h"
#include "calibration/split.h"
#include "device/threads.h"
#include "estimate/mixer_buffers.h"
#include "estimate/parameters.h"
#include "files/float_packing.h"
#include "grid/rounded_block.h"
#include "kernels/reference/twins.h"
#include "model/nn/linear.h"
#include "model/nn/mixers.h"
#include "rounding/sharing.h"
#include "solver/rows.h"
#include "statistics/output_hessians.h"
#include "store/snapshot.h"

namespace vqround {
namespace {

/// On a CPU, fused kernels keep less than the tensor operations that run on a GPU. There, attention takes its operands
/// in the products' type, with a key and a value for each head.
TokenBytes branch_bytes(const Buffers& b, const ModelConfig& config, const BlockSpec& block, const BranchSpec& branch,
                        const Settings& settings) {
  const TuneOptions& tuning = settings.tune;
  if (branch.experts() != nullptr)
    return expert_bytes(block, *branch.experts(), config.state_width, tuning.scale_rate > 0);
  if (!branch.writer) return ngram_bytes(config);
  const double hidden = fp32 * config.hidden;
  const double state = fp32 * config.state_width;
  double read = 0;
  for (const int64_t reader : branch.readers) read += fp32 * block.matrices[reader].outputs;
  for (const InnerGroup& group : branch.inner) {
    for (const int64_t matrix : group.matrices) read += fp32 * (group.source.size + block.matrices[matrix].outputs);
  }
  const double mixed = fp32 * block.matrices[*branch.writer].inputs;
  const double narrowing = b.product_value / fp32, attention_narrowing = b.attention_value / fp32;
  const double norms = branch.output_norm ? 2 : 1;

  // Each matrix keeps its input in the products' type. In fp32, the readers share theirs.
  const double kept_inputs = narrowing < 1 ? narrowing * (branch.readers.size() * hidden + mixed) : hidden + mixed;
  TokenBytes bytes = {state + hidden + read + mixed, state + (norms - 1) * hidden + norms * fp32 + kept_inputs,
                      2 * state + mixed};
  const auto of_attention = [&](const AttentionSpec& attention) {
    const double window = settings.calibration.seqlen;
    const bool slides = attention.window > 0 && attention.window < window;
    const double mask = slides ? std::min<double>(window, queries_at_once(attention.window, 0) + attention.window) : 0;
    const double keys = fp32 * attention.kv_heads * attention.head_size;
    const double all_heads = b.on_gpu && attention.kv_heads < attention.heads ? 2 * mixed : 0;
    bytes.forward += mixed + keys + all_heads + (1 + fp32) * mask + (attention.shared ? state : 0);
    bytes.graph += b.on_gpu ? (attention_narrowing < 1 ? 4 * attention_narrowing : 3) * mixed : read + mixed;
    bytes.graph += (attention.query_norm ? 4 : 1) * fp32 * attention.heads + b.attention_value * mask;
    if (attention.is_gated) bytes.graph += 2 * mixed;
    if (attention.query_norm)
      bytes.graph += attention.value_norm ? read : mixed + keys;
    else if (tuning.scale_rate > 0)
      bytes.graph += mixed + keys;
    if (tuning.scale_rate > 0) bytes.graph += keys;
    bytes.gradients += 4 * mixed;
    bytes += unusual_attention_bytes(attention, settings.calibration.seqlen);
  };
  const auto of_other = [&](const auto& mixer) {
    if constexpr (requires { mixer_bytes(mixer); }) {
      bytes += mixer_bytes(mixer);
      bytes.graph += read;
    } else {
      bytes += mixer_bytes(mixer, settings.calibration.seqlen, attention_narrowing);
      if (tuning.scale_rate > 0) bytes.graph += read;
    }
  };
  // A token gate has no MLP.
  const auto of_gate = [&](const MlpSpec* mlp) {
    const bool is_gated = mlp == nullptr || mlp->gate;
    const bool is_fused = !b.on_gpu && mlp != nullptr && mlp->activation == Activation::silu;
    const bool keeps_read = is_gated || mlp->activation != Activation::relu || tuning.scale_rate > 0 || narrowing < 1;
    const double activated = (is_gated && !is_fused ? mixed : 0) + (mlp == nullptr ? mixed : 0) +
                             (mlp != nullptr && mlp->bounds.limit > 0 ? 2 * mixed : 0);
    bytes.forward += activated;
    bytes.graph += (keeps_read ? read : 0) + activated;
    // Where one matrix makes both the gate and its input, the gradient of either half is padded to the whole.
    bytes.gradients += mixed + (mlp != nullptr && mlp->gate && branch.readers.size() == 1 ? read : 0);
  };
  std::visit(Overloaded{of_attention, of_other, [](const NgramSpec&) {}, [&](const MlpSpec& mlp) { of_gate(&mlp); },
                        [&](const TokenGateSpec&) { of_gate(nullptr); }, [](const ExpertsSpec&) {}},
             branch.mixer);
  bytes.forward = std::max(bytes.forward, 2 * state + (1 + norms) * hidden + mixed);
  if (tuning.scale_rate > 0 && !branch.output_norm) bytes.graph += hidden;
  if (tuning.gain_rate > 0) bytes.graph += norms * hidden;
  return bytes;
}

double tile_bytes(const MatrixSpec& matrix, bool on_gpu) {
  // A GPU multiplies many experts at a time, and copies those that have tokens left for a further batch.
  if (on_gpu && matrix.expert())
    return 2 * fp32 * std::min(matrix.storage.stack.count * matrix.weights(), stack_tile_weights);
  return fp32 *
         std::min<double>(matrix.weights(), on_gpu ? 0x1p25 : thread_count() * std::max(0x1p20, 256.0 * matrix.inputs));
}

/// The twins try up to 121 grids on each of `rows` bytes of weights at once, in three arrays. A hand kernel keeps
/// nothing.
double trial_bytes(const Buffers& b, double rows) {
  return b.twin > 0 ? 3 * std::min(121 * rows, fp32 * reference::most_tried_weights) : 0;
}

/// Counts the matrices of `branch` as they are rounded. Those that share a Hessian are solved as one.
void add_solver_rows(Buffers& b, const BlockSpec& block, const BranchSpec& branch, const Settings& settings) {
  std::vector<std::vector<int64_t>> tasks = {branch.readers, branch.all_writers()};
  for (const InnerGroup& group : branch.inner) tasks.push_back(group.matrices);
  if (const ExpertsSpec* experts = branch.experts()) {
    const ExpertSpec& first = experts->routed.front();
    tasks = {first.readers(), {first.down}};
    if (experts->shared) tasks.insert(tasks.end(), {experts->shared->readers(), {experts->shared->down}});
  }
  const bool has_gradients = split_windows(settings).gradients.size() > 0;
  for (const std::vector<int64_t>& task : tasks) {
    int64_t outputs = 0, inputs = 1;
    double hessians = 0;
    for (const int64_t index : task) {
      const MatrixSpec& matrix = block.matrices[index];
      const int64_t alone = matrix.outputs * (matrix.expert() ? matrix.storage.stack.count : 1);
      outputs = settings.init.compensate ? outputs + matrix.outputs : std::max(outputs, alone);
      inputs = matrix.inputs;
      hessians += has_gradients ? fp32 * output_hessian_values(matrix) : 0;
    }
    b.joined_weights = std::max<double>(b.joined_weights, outputs * inputs);
    b.joined_hessians = std::max(b.joined_hessians, hessians);
    const int64_t rows = std::min(hessians > 0 ? ceil_div(outputs, row_turns) : outputs,
                                  chunk_rows(inputs, b.on_gpu ? at::kCUDA : at::kCPU));
    b.solver_chunk = std::max(b.solver_chunk, fp32 * inputs * rows);
  }
}

/// Returns what the block's graph takes for a window.
double add_block(Buffers& b, const ModelConfig& config, const BlockSpec& block, const Settings& settings) {
  const bool on_gpu = b.on_gpu;
  const auto raise = [](double& most, double value) { most = std::max(most, value); };
  const auto window = static_cast<double>(settings.calibration.seqlen);
  double groups = 0;
  double sub_scales = 0;
  double vectors = b.stored_weight * constant_values(config, block);
  double samples = 0;
  for (const NormSpec& norm : block.norms) vectors += fp32 * norm.size * (norm.kind == NormKind::layer ? 2 : 1);
  for (const MatrixSpec& matrix : block.matrices) {
    const auto inputs = static_cast<double>(matrix.inputs);
    groups += tunable_scales(settings.grid, matrix);
    const GridTraits& traits = traits_of(type_for_row(settings.grid.type, matrix.inputs));
    if (traits.sub_scale != SubScale::none)
      sub_scales += (traits.has_minimum ? 2.0 : 1.0) * matrix.weights() / traits.group_size;
    raise(b.fixed_point, soft_weight_bytes(traits.is_configurable() ? settings.grid.bits : traits.bits));
    if (matrix.has_bias) vectors += fp32 * matrix.outputs;
    samples += fp32 * sampled_rows(matrix) * inputs;
    if (settings.tune.scale_rate > 0 && tunable_scales(settings.grid, matrix) > matrix.outputs) b.tunes_groups = true;
    raise(b.matrix_weights, matrix.weights());
    raise(b.window_output, matrix.expert() ? 0 : fp32 * window * matrix.outputs);
    if (split_windows(settings).gradients.size() > 0) {
      b.output_hessians += fp32 * output_hessian_values(matrix);
      raise(b.output_hessian, fp32 * output_hessian_values(matrix));
    }
    raise(b.hessian, fp32 * inputs * inputs);
    raise(b.tile, tile_bytes(matrix, on_gpu));
  }
  for (const SharedLayer& layer : shared_layers(block, settings.tune.rounding, settings.codebook))
    raise(b.layer_weights, layer.weights());
  if (const ExpertsSpec* experts = block.experts()) {
    raise(b.expert_sums, expert_sum_bytes(block, *experts));
    raise(b.expert_batch, expert_batch_bytes(block, config.streams_width(), settings, on_gpu));
    raise(b.window_routes, window * (experts->chosen + 1) * (sizeof(int64_t) + 5 * fp32));
  }
  raise(b.block_weights, block.weights());
  raise(b.block_groups, groups);
  raise(b.block_sub_scales, sub_scales);
  raise(b.block_vectors, on_gpu ? vectors : 0);
  raise(b.block_samples, samples);
  raise(b.float_block, b.stored_weight * block.weights() + (on_gpu ? vectors : 0));
  double graph = 0;
  for (const BranchSpec& branch : block.branches) {
    TokenBytes bytes = branch_bytes(b, config, block, branch, settings);
    if (branch.join) bytes += join_bytes(config, *branch.join);
    add_solver_rows(b, block, branch, settings);
    raise(b.window_forward, window * bytes.forward);
    raise(b.window_gradients, window * bytes.gradients);
    graph += window * bytes.graph;
  }
  raise(b.window_graph, graph);
  return graph;
}

void add_embeddings(Buffers& b, const ModelConfig& config, bool on_gpu) {
  constexpr double code_and_grid = 1.25;
  const MatrixSpec& embedding = config.embedding;
  b.rounded_embedding = code_and_grid * embedding.weights();
  b.rounded_embeddings = b.rounded_embedding * (config.tied ? 1 : 2);
  const int64_t rows = std::min(embedding.outputs, chunk_rows(embedding.inputs, on_gpu ? at::kCUDA : at::kCPU));
  b.embedding_chunk = fp32 * embedding.inputs * rows;
  b.embedding_trials = trial_bytes(b, b.embedding_chunk);
}

}  // namespace

double Buffers::snapshot(int states, int64_t windows) const {
  if (states * windows == 0 || blocks < 2) return 0;
  const double window = states * window_state;
  return static_cast<double>(windows + snapshot_part_windows(windows, window)) * window / fp32 * packed_float_bytes;
}

double rounding_bytes(double rows, double trials, bool solves) {
  // The solver holds so many arrays of the size of its rows: those and their target, and then its own.
  constexpr double solver_copies = 14.5, nearest_copies = 9;
  return std::max((solves ? solver_copies : nearest_copies) * rows, 4 * rows + trials);
}

int64_t constant_values(const ModelConfig& config, const BlockSpec& block) {
  int64_t count = block.token_gate() != nullptr ? config.vocabulary * block.token_gate()->gate.size : 0;
  for (const auto& [tensor, dim, first, size] : block.constants) {
    count += std::accumulate(tensor.shape.begin(), tensor.shape.end(), int64_t{1}, std::multiplies<>()) /
             tensor.shape[dim] * size;
  }
  return count;
}

Buffers buffer_sizes(const Checkpoint& checkpoint, const Settings& settings, bool on_gpu, bool uses_twins,
                     bool halves_attention) {
  const ModelConfig& config = checkpoint.config;
  const int64_t window = settings.calibration.seqlen;
  Buffers b;
  b.on_gpu = on_gpu;
  b.counts_members = settings.tune.harden || settings.codebook.keep_remainder;
  b.product_value = on_gpu && settings.tune.precision != Precision::fp32 ? 2 : fp32;
  b.attention_value = on_gpu && halves_attention ? 2 : b.product_value;
  b.offset_copies = (settings.codebook.keep_remainder ? 0 : 3) +
                    (settings.tune.rounding == Learned::lora || settings.tune.rounding == Learned::kronecker ? 1 : 0);
  b.blocks = config.block_count();
  b.blocks_in_transit = on_gpu ? 2 : 1;
  b.batch_windows = batch_windows(config, window);
  b.block_parameters = rounding_parameters(config, settings) / b.blocks;
  b.has_codebook = settings.tune.rounding == Learned::codebook;

  b.stored_weight = element_size(checkpoint.type);
  for (const LayerPattern& rule : settings.mix.patterns)
    b.fixed_point = std::max<double>(b.fixed_point, soft_weight_bytes(rule.bits));
  // Which matrices get more bits is known only once they have been measured.
  if (settings.mix.has_size()) b.fixed_point = soft_weight_bytes(8);
  b.codebook_index = b.has_codebook ? 2.0 / settings.codebook.dim : 0;

  for (double graphs = 0, count = 0; const BlockSpec& block : config.blocks) {
    graphs += add_block(b, config, block, settings);
    b.mean_graph = std::max(b.mean_graph, graphs / ++count);
  }
  if (settings.init.compact || !learns_rounding(settings.tune.rounding)) b.fixed_point = 1;
  for (const BlockSpec& block : config.blocks) b.block_equivalents += block.weights() / b.block_weights;
  b.embedding = b.stored_weight * config.embedding.weights();
  b.outer_weights = b.embedding * (config.tied || !on_gpu ? 1 : 2);
  for (const auto& other : {config.position_table, config.project_in, config.project_out})
    b.outer_weights += other ? b.stored_weight * other->weights() : 0;
  b.outer_weights += 2 * fp32 * config.hidden + (config.final_join ? b.block_vectors : 0);
  b.head_tile = tile_bytes(config.head, on_gpu);
  b.pass = sizeof(int64_t) * window;
  for (const Rope& rope : config.ropes) b.pass += fp32 * window * (rope.size + 1);
  // A twin has some twenty arrays of the size of the weights that it takes at a time. Decoding alone has half as many.
  if (uses_twins) b.twin = 19 * fp32 * std::min<double>(b.layer_weights, reference::most_expanded_weights);
  const GridTraits& traits = settings.grid.traits();
  if ((settings.grid.search && traits.is_ggml()) || traits.is_lattice()) b.grid_trials = trial_bytes(b, b.solver_chunk);
  if (on_gpu && learns_rounding(settings.tune.rounding)) {
    const auto codebook = static_cast<double>(settings.codebook.size * settings.codebook.dim);
    b.entry_sums = (b.counts_members ? 2.0 : 1.0) * sizeof(int64_t) *
                   (b.has_codebook ? std::min(codebook, b.layer_weights) : b.layer_weights);
  }
  if (settings.mix.quantizes_head()) add_embeddings(b, config, on_gpu);
  b.embedding_hessian = fp32 * config.embedding.inputs * config.embedding.inputs;
  b.tuned_block = (b.fixed_point + b.codebook_index) * b.block_weights + b.block_vectors;
  b.pinned = on_gpu ? 4 * b.float_block : 0;
  b.logits = fp32 * std::min(logit_rows, window) * config.vocabulary;
  b.capped_logits = config.logit_cap > 0 ? (on_gpu ? 1 : 3) * b.logits : 0;
  b.window_state = fp32 * window * config.state_width;
  b.window_writer_input = fp32 * window * widest_writer(config);
  return b;
}

}  // namespace vqround
