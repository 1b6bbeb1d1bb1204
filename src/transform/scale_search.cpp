#include "transform/scale_search.h"

#include "base/interrupt.h"
#include "device/transfer.h"
#include "grid/rounded.h"
#include "model/nn/floats.h"
#include "transform/scaling.h"

namespace vqround {
namespace {

/// In each round, a column tries its factor times each of these. The first wins a tie. Two rounds can make an input at
/// most four times as large, which leaves fp16 runtimes room.
constexpr std::array<float, 7> trial_factors = {1, 0.87, 1.15, 0.71, 1.33, 0.5, 1.67};
constexpr int64_t rounds = 2;

struct ScaleSearch {
  const Block& block;
  const GridOptions& grid;
  const OutputHessians& outputs;
  const ProcessGroup& processes;

  bool has_one_grid_a_row(int64_t index) const {
    const GridOptions own = grid.of({block.index, index});
    return own.traits().is_configurable() && own.group_size == 0;
  }

  /// Adds to `errors` [trials, K] each column's weighted error, with its entry of `factors` [K] times each trial's.
  void add_errors(int64_t index, const Tensor& factors, const Tensor& errors) const {
    const MatrixSpec& matrix = block.spec().matrices[index];
    const auto output = outputs.of(matrix);
    const Tensor costs = output ? upload(output->row_costs(), errors.device()) : errors.new_ones({matrix.outputs});
    const Tensor importance = factors.square().reciprocal();
    const int64_t step = ceil_div(chunk_rows(matrix.inputs, errors.device()), 8);  // Small enough to stay in cache.
    for (int64_t first = 0; first < matrix.outputs; first += step) {
      if (!processes.owns(first / step)) continue;
      check_interrupt();
      const int64_t count = std::min(step, matrix.outputs - first);
      const Tensor rows = (block.matrices[index].weight->rows(first, count, at::kFloat) * factors).contiguous();
      const Grid fitted = fit_grid(rows, importance, grid.of(matrix.id), {});
      const Tensor steps = rows / fitted.scale;
      const Tensor weights = costs.narrow(0, first, count) * fitted.scale.square().flatten();
      for (int64_t trial = 0; const float factor : trial_factors) {
        const Tensor position = (steps * factor).add_(fitted.zero);
        const Tensor squares = position.round().clamp_(0, fitted.top()).sub_(position).square_();
        errors[trial++].add_(squares.t().mv(weights).mul_(importance), 1 / (factor * factor));
      }
    }
  }

  /// The factors for the `size` channels of the input that `matrices` share. They are the branch's readers or its
  /// writer.
  Tensor best_factors(const BranchSpec& branch, const std::vector<int64_t>& matrices, int64_t size) const {
    const bool is_writer = matrices.front() == branch.writer;
    Tensor factors = at::ones({size}, processes.device());
    for (int64_t round = 0; round < rounds; ++round) {
      const Tensor of_columns = is_writer ? column_factors(branch, factors) : factors;
      const Tensor errors = factors.new_zeros({std::ssize(trial_factors), of_columns.size(0)});
      for (const int64_t index : matrices) add_errors(index, of_columns, errors);
      processes.sum({errors});
      const Tensor best = (is_writer ? channel_sums(branch, errors) : errors).argmin(0);
      Tensor chosen = factors;
      for (int64_t trial = 0; const float factor : trial_factors)
        chosen = at::where(best == trial++, factors * factor, chosen);
      factors = chosen;
    }
    return factors;
  }
};

/// The nearest factors by which the gains of `norm` can be divided and still be stored exactly in `type`.
Tensor storable_factors(const Tensor& factors, const Norm& norm, ScalarType type) {
  const Tensor stored = (norm.gain / factors - norm.spec.gain_offset).to(type).to(at::kFloat) + norm.spec.gain_offset;
  const Tensor exact = norm.gain / stored;
  return at::where(exact.isfinite() & (exact > 0), exact, 1);
}

}  // namespace

ScaledBlock search_column_scales(const Block& block, const GridOptions& grid, const OutputHessians& outputs,
                                 ScalarType type, const ProcessGroup& processes) {
  const NoGradients no_gradients;
  const ScaleSearch search = {block, grid, outputs, processes};
  const BlockSpec& spec = block.spec();
  const ChannelScales possible = neutral_scales(spec, processes.device(), grid.float_layers);
  const auto wants = [&](const std::vector<int64_t>& matrices) {
    return !matrices.empty() && possible.contains(matrices.back()) &&
           std::ranges::all_of(matrices, std::bind_front(&ScaleSearch::has_one_grid_a_row, &search));
  };
  ChannelScales scales;
  OutputHessians changed = outputs;
  for (const BranchSpec& branch : spec.branches) {
    if (wants(branch.readers)) {
      const Norm& norm = block.norms[*branch.input_norm];
      const Tensor factors = search.best_factors(branch, branch.readers, norm.spec.size);
      scales[branch.readers.back()] = storable_factors(factors, norm, type).log();
    }
    if (const auto made = traits_of(branch.mixer).linear_outputs; made && branch.writer && wants({*branch.writer})) {
      const Tensor factors = search.best_factors(branch, {*branch.writer}, made->size);
      scales[*branch.writer] = factors.log();
      changed.divide_rows(spec.matrices[made->matrix], row_divisors(spec, *made, factors));
    }
  }
  if (scales.empty()) return {block, {}, outputs};
  Block scaled = rescaled(block, scales);
  const Tensors floats = floats_of(scaled, type);
  for (Norm& norm : scaled.norms) norm.log_factor.reset();  // The floats have them folded in.
  return {with_floats(scaled, floats), floats, changed};
}

}  // namespace vqround
