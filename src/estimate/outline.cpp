#include "estimate/outline.h"

#include "base/overloaded.h"
#include "model/nn/delta_rule.h"
#include "model/nn/mixers.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

/// A mixer's own operations for one token of a window of `length`.
double mixing_operations(const MixerSpec& mixer, int64_t length) {
  // A CPU's kernel works through whole tiles of 512 keys.
  const int64_t keys_seen = std::min(length, length / 2 + 256);
  const Overloaded cases = {
      [&](const AttentionSpec& attention) {
        const int64_t reach = attention.window + queries_at_once(attention.window, attention.score_cap);
        const int64_t seen = std::min(keys_seen, attention.window > 0 ? reach : length);
        return (6.0 * attention.head_size + (attention.score_cap > 0 ? 600 : 0)) * attention.heads * seen;
      },
      [&](const LatentAttentionSpec& attention) {
        const int64_t size = std::max(attention.plain_size + attention.rotated_size, attention.value_size);
        return 6.0 * attention.heads * size * keys_seen;
      },
      [&](const CompressedAttentionSpec& attention) {
        const int64_t seen = std::min(length, attention.window + queries_at_once(attention.window, 0)) +
                             (attention.groups ? length / attention.groups->size : 0);
        return 6.0 * attention.heads * attention.head_size * seen;
      },
      [](const ChannelDeltaNetSpec& net) {
        return net.heads * net.head_size * (12.0 * net.head_size + 24.0 * channel_delta_chunk + 4000);
      },
      [](const MambaSpec& mamba) {
        const double products = (4.0 * mamba.key_size + 2.0 * delta_chunk) * mamba.head_size;
        return mamba.heads * (2 * products + 500.0 * (mamba.key_size + mamba.head_size + delta_chunk));
      },
      [](const NgramSpec&) { return 0.0; },
      [](const DeltaNetSpec& net) {
        const double products =
            6.0 * net.key_size * net.value_size + 4.0 * delta_chunk * (net.key_size + net.value_size);
        return net.value_heads * (2 * products + 1500.0 * (net.key_size + net.value_size + delta_chunk) / 2);
      },
      [](const MlpSpec&) { return 0.0; },
      [](const TokenGateSpec&) { return 0.0; },
      [](const ExpertsSpec&) { return 0.0; }};
  return std::visit(cases, mixer);
}

ModelSums sums_of(const ModelConfig& config, int64_t length) {
  ModelSums sums;
  for (const BlockSpec& block : config.blocks) {
    for (const MatrixSpec& matrix : block.matrices) {
      sums.matrices += 1;
      sums.stacks += matrix.expert() > 0 ? 0 : 1;
      sums.weights += matrix.weights();
      sums.active += token_share(block, matrix) * matrix.weights();
      sums.activations += token_share(block, matrix) * matrix.outputs;
      sums.curvature_bytes += fp32 * (matrix.outputs + matrix.inputs);
      sums.cost_operations += 64 * 12'000.0 * matrix.inputs;
    }
    for (const ConstantSpec& constant : block.constants) {
      if (constant.tensor.is_linear) sums.mixing += 2.0 * constant.count * constant.tensor.shape[1 - constant.dim];
    }
    for (const BranchSpec& branch : block.branches) sums.mixing += mixing_operations(branch.mixer, length);
  }
  return sums;
}

}  // namespace

double token_share(const BlockSpec& block, const MatrixSpec& matrix) {
  return matrix.expert() ? static_cast<double>(block.experts()->chosen) / matrix.storage.stack.count : 1;
}

RunOutline::RunOutline(const Checkpoint& source, const Settings& recipe, GridOptions chosen, const Hardware& site)
    : checkpoint(source),
      config(source.config),
      settings(recipe),
      grid(std::move(chosen)),
      hardware(site),
      split(split_windows(recipe)),
      buffers(buffers_for(recipe)),
      sums(sums_of(config, recipe.calibration.seqlen)) {}

Buffers RunOutline::buffers_for(const Settings& others, bool halves_attention) const {
  return buffer_sizes(checkpoint, others, hardware.on_gpu, hardware.uses_twins, halves_attention);
}

double RunOutline::grid_bytes(const MatrixSpec& matrix) const {
  const GridOptions own = grid.of(matrix.id);
  const GridTraits& traits = own.traits();
  const auto weights = static_cast<double>(matrix.weights());
  if (traits.is_configurable()) return 2 * fp32 * (own.group_size > 0 ? weights / own.group_size : matrix.outputs);
  const double scales = fp32 * (traits.has_matrix_scale() ? matrix.outputs : weights / traits.block_size);
  return (traits.has_minimum ? 2 : 1) *
         (scales + (traits.sub_scale != SubScale::none ? weights / traits.group_size : 0));
}

double RunOutline::grid_bytes() const {
  double bytes = 0;
  for (const MatrixSpec& matrix : all_matrices(config)) bytes += grid.quantizes(matrix.id) ? grid_bytes(matrix) : 0;
  return bytes;
}

double RunOutline::small_tensor_bytes() const {
  double bytes = 5 * entry_bytes * sums.stacks;
  for (const BlockSpec& block : config.blocks) {
    for (const NormSpec& norm : block.norms) bytes += 2 * fp32 * norm.size;
    for (const MatrixSpec& matrix : block.matrices) bytes += matrix.has_bias ? fp32 * matrix.outputs : 0;
  }
  return bytes;
}

Operations RunOutline::passes(double Operations::* kind, double windows, double of_blocks, double of_head) const {
  const double count = windows * settings.calibration.seqlen;
  Operations all = {.plain = count * of_blocks * sums.mixing,
                    .elementwise = count * (250 * of_blocks * sums.activations + 50 * of_head * config.head.outputs)};
  all.*kind += 2 * count * (of_blocks * sums.active + of_head * config.head.weights());
  return all;
}

Operations RunOutline::rounding(const MatrixSpec& matrix, bool is_solved) const {
  const auto weights = static_cast<double>(matrix.weights());
  // llama.cpp's types try 121 grids on a group that has a minimum and up to 50 on any other, and the solver tries them
  // again.
  const GridTraits& traits = grid.of(matrix.id).traits();
  const double search = traits.is_configurable() ? 4000 : (traits.has_minimum ? 7000 : 2700) * (is_solved ? 3 : 1);
  const double trials = is_solved && traits.is_configurable() && settings.init.trials > 1 ? settings.init.trials : 0;
  Operations all = {.elementwise = weights * (2000 + (settings.grid.search && !traits.is_lattice() ? search : 0))};
  if (traits.is_lattice()) {
    // One search of the table chooses the sub-scale, one the vector, and each sweep makes another.
    const double searches = 3 + (is_solved ? static_cast<double>(settings.init.sweeps) : 0);
    all.elementwise +=
        weights * searches * (1500 + 3.0 * traits.lattice.rows * (traits.lattice.shift_size > 0 ? 2 : 1));
  }
  if (is_solved)
    all.plain += weights * matrix.inputs *
                 (trials + (settings.init.sweeps > 0 ? 3 : 1) + (settings.init.remainder == Remainder::joint ? 2 : 0));
  all.elementwise += 500 * trials * weights;
  return all;
}

}  // namespace vqround
