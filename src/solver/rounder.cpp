#include "solver/rounder.h"

#include "grid/by_rows.h"
#include "grid/fit.h"
#include "model/nn/stacks.h"
#include "solver/columns.h"
#include "solver/rows.h"

namespace vqround {
namespace {

/// The matrices of a task as one: those of its first expert, then those of the next, and so on.
class JoinedMatrices final : public Linear {
 public:
  JoinedMatrices(const Block& block, const SolverTask& task, int64_t rows_each)
      : Linear(rows_each * task.experts, block.spec().matrices[task.matrices.front()].inputs),
        block_(block),
        task_(task),
        rows_each_(rows_each) {}

  /// With several experts, the rows are those of whole ones.
  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    std::vector<Tensor> parts;
    for (int64_t start = 0; const int64_t index : task_.matrices) {
      const int64_t outputs = block_.spec().matrices[index].outputs;
      const int64_t begin = std::max(first, start), end = std::min(first + count, start + outputs);
      if (task_.experts > 1) {
        parts.push_back(expert_rows(block_, index + first / rows_each_, count / rows_each_, type));
      } else if (begin < end) {
        parts.push_back(block_.matrices[index].weight->rows(begin - start, end - begin, type));
      }
      start += outputs;
    }
    return (parts.size() > 1 ? at::cat(parts, -2) : parts.front()).flatten(0, -2);
  }

  std::shared_ptr<const Linear> to(Device /*device*/) const override { return shared_from_this(); }

 private:
  const Block& block_;
  const SolverTask& task_;
  int64_t rows_each_;
};

/// The largest magnitude in the matrices that runtimes fuse with `own`, within one expert.
double largest_fused_weight(const Block& block, const MatrixSpec& own, Device device) {
  double largest = 0;
  for (const MatrixSpec& matrix : block.spec().matrices) {
    if (matrix.fused_set != own.fused_set || matrix.expert() != own.expert()) continue;
    const Linear& linear = *block.matrices[matrix.id.index].weight;
    for (int64_t first = 0, step = chunk_rows(matrix.inputs, device); first < matrix.outputs; first += step) {
      const Tensor rows = linear.rows(first, std::min(step, matrix.outputs - first), at::kFloat);
      largest = std::max(largest, rows.abs().max().item<double>());
    }
  }
  return largest;
}

/// `rows` of a matrix that is MXFP4 already, as hard codes with exactly the same values. Doubling every level of a
/// block stays on the grid as long as the largest does, so the least scale that reaches that one holds them all.
Rounded copied_mxfp4(const Tensor& rows, const GridOptions& options) {
  constexpr double largest_value = 6;
  const Tensor largest = rows.unflatten(1, {-1, options.group_size}).abs().amax(2);
  Grid grid = empty_grid(rows.size(0), rows.size(1), options, rows.device());
  grid.scale.copy_((largest.to(at::kDouble) / largest_value).log2().ceil().clamp(-125, 125).exp2());
  return {grid, harden(round_nearest(rows, grid)).codes};
}

}  // namespace

BlockRounder::BlockRounder(const Block& block, const GridOptions& grid, const InitOptions& options,
                           const ScaleTypes& scale_types, const OutputHessians& outputs, const ProcessGroup& processes)
    : block_(block),
      grid_(grid),
      options_(options),
      scale_types_(scale_types),
      outputs_(outputs),
      processes_(processes) {}

void BlockRounder::round(const SolverTask& task, Block* rounded) {
  if (task.experts > 1 && grid_.of({block_.index, task.matrices.front()}).traits().has_matrix_scale()) {
    // Each expert has a scale of its own for the whole matrix.
    for (int64_t expert = 0; expert < task.experts; ++expert) {
      const Hessian own = task.hessian != nullptr ? task.hessian->matrices(expert, 1) : Hessian();
      SolverTask one = {task.matrices, 1, task.hessian != nullptr ? &own : nullptr};
      for (int64_t& index : one.matrices) index += expert;
      if (task.corrected)
        one.corrected = [&](const Tensor& rows, int64_t, int64_t row) { return task.corrected(rows, expert, row); };
      round(one, rounded);
    }
    return;
  }
  std::map<std::tuple<std::string, double, bool, bool>, std::pair<GridOptions, std::vector<int64_t>>> alike;
  for (const int64_t index : task.matrices) {
    const MatrixSpec& matrix = block_.spec().matrices[index];
    if (!grid_.quantizes(matrix.id)) continue;
    GridOptions grid = grid_.of(matrix.id);
    if (grid.traits().has_matrix_scale())
      grid.largest_weight = largest_fused_weight(block_, matrix, processes_.device());
    auto& [options, indices] = alike[{grid.label(), grid.largest_weight, outputs_.has(matrix), grid_.copies(matrix)}];
    options = grid;
    indices.push_back(index);
  }
  for (const auto& [kind, some] : alike)
    round_alike({some.second, task.experts, task.hessian, task.corrected}, some.first, rounded);
}

void BlockRounder::round_alike(const SolverTask& task, const GridOptions& grid, Block* rounded) {
  int64_t rows_each = 0;
  std::vector<Tensor> tiles;
  for (const int64_t index : task.matrices) {
    rows_each += block_.spec().matrices[index].outputs;
    if (const auto output = outputs_.of(block_.spec().matrices[index])) tiles.push_back(output->tiles);
  }
  const JoinedMatrices joined(block_, task, rows_each);
  const auto experts_in = [&](const Tensor& rows) { return task.experts > 1 ? rows.size(0) / rows_each : 1; };
  const RowTask<Tensor> target = [&](const Tensor& rows, int64_t first) {
    if (!task.corrected) return rows;
    return task.corrected(rows.unflatten(0, {experts_in(rows), -1}), first / rows_each, first % rows_each)
        .flatten(0, 1);
  };
  const RowTask<Rounded> round_rows = [&](const Tensor& rows, int64_t first) {
    if (task.hessian == nullptr)
      return round_nearest(rows, fit_grid(rows, rows.new_ones({rows.size(1)}), grid, scale_types_));
    const Hessian hessian = task.hessian->matrices(first / rows_each, experts_in(rows));
    Grid fitted = fit_grid(rows, column_importance(hessian), grid, scale_types_);
    if (options_.trials > 1 && grid.traits().is_configurable())
      fitted = best_scales(rows, hessian, fitted, options_.trials, scale_types_);
    return solve_columns(rows, hessian, fitted, options_);
  };
  const auto round_turn = [&](const Tensor& rows) {
    return round_by_rows(*float_linear(rows), grid, at::kShort, processes_, round_rows);
  };
  const auto round_target = [&](const Tensor& rows, int64_t first) { return round_rows(target(rows, first), first); };
  const auto copy_rows = [&](const Tensor& rows, int64_t) { return copied_mxfp4(rows, grid); };
  const Rounded whole =
      grid_.copies(block_.spec().matrices[task.matrices.front()])
          ? round_by_rows(joined, grid, at::kByte, processes_, copy_rows, task.experts > 1 ? rows_each : 1)
      : tiles.empty()
          ? round_by_rows(joined, grid, at::kShort, processes_, round_target, task.experts > 1 ? rows_each : 1)
          : solve_rows(change_by_rows(joined, processes_, target), tiles, options_.output_damping, grid, round_turn,
                       options_.remainder == Remainder::joint && !grid.traits().is_lattice() ? task.hessian : nullptr);
  for (int64_t first = 0; const int64_t index : task.matrices) {
    const MatrixSpec& matrix = block_.spec().matrices[index];
    const auto own = [&](const Tensor& all) {
      return all.unflatten(0, {task.experts, -1}).narrow(1, first, matrix.outputs).flatten(0, 1);
    };
    keep(matrix, task.experts, whole.map(own), grid, rounded);
    first += matrix.outputs;
  }
}

void BlockRounder::keep(const MatrixSpec& matrix, int64_t count, const Rounded& made, const GridOptions& grid,
                        Block* rounded) {
  const int64_t index = matrix.id.index;
  if (!matrix.expert()) {
    result_.layers[matrix.id] = made;
    result_.samples[matrix.id] = sample_rows(*block_.matrices[index].weight, sampled_rows(matrix));
    if (rounded != nullptr) rounded->matrices[index].weight = quantized_linear(harden(made));
    return;
  }
  const int64_t first = index - *matrix.expert();
  auto& [stack, codes] = stacks_[first];
  if (!stack.position.defined()) {
    stack = empty_rounded(matrix.storage.stack.count * matrix.outputs, matrix.inputs, grid, made.position.scalar_type(),
                          processes_.device());
    set_layers(result_, {block_.index, first}, matrix.outputs, stack);
    if (rounded != nullptr) {
      codes = stack.position.new_zeros(stack.position.sizes(), at::kByte);
      set_weights(*rounded, first, quantized_linear({stack.grid, codes}));
    }
  }
  const int64_t row = *matrix.expert() * matrix.outputs, rows = count * matrix.outputs;
  const std::vector<Tensor> places = row_tensors(stack.rows(row, rows)), parts = row_tensors(made);
  for (size_t i = 0; i < parts.size(); ++i) places[i].copy_(parts[i]);
  if (rounded != nullptr) codes.narrow(0, row, rows).copy_(harden(made).codes);
  const Tensor samples = sample_rows(expert_rows(block_, index, count, at::kFloat), sampled_rows(matrix)).clone();
  for (int64_t i = 0; i < count; ++i) result_.samples[{block_.index, index + i}] = samples[i];
}

}  // namespace vqround
