#include "mix/costs.h"

#include <ATen/ops/searchsorted.h>

#include "base/progress.h"
#include "device/transfer.h"
#include "files/pages.h"
#include "mix/allocation.h"

namespace vqround {
namespace {

std::string cost_name(const MatrixSpec& matrix, const GridOptions& own) { return matrix.name + "/" + own.label(); }

/// `count` rows of `linear`, each as often as its share asks for. So their plain mean is a weighted one over all rows.
Tensor typical_rows(const Linear& linear, const Tensor& shares, int64_t count) {
  const Tensor marks = (at::arange(count, at::kDouble) + 0.5) / static_cast<double>(count);
  const Tensor ids = at::searchsorted(shares.cumsum(0, at::kDouble), marks).clamp_max(linear.outputs() - 1);
  return linear.lookup(ids);
}

/// For the matrix at `index` of each of the task's experts. `block` is on the host.
void add_matrix_costs(Costs& costs, const Block& block, int64_t index, const SolverTask& task,
                      const Curvature& curvature, const Candidates& candidates, Device device) {
  constexpr int64_t sampled_rows = 64;
  const std::span matrices = std::span(block.spec().matrices).subspan(index, task.experts);
  std::vector<Tensor> samples, inputs;
  for (const MatrixSpec& matrix : matrices) {
    const MatrixCurvature own = curvature.of_matrix(matrix);
    samples.push_back(typical_rows(*block.matrices[matrix.id.index].weight, own.rows, sampled_rows));
    inputs.push_back(own.inputs);
  }
  const Tensor rows = upload(at::cat(samples), device);
  Tensor weights = upload(at::stack(inputs), device), importance = rows.new_ones({rows.size(1)});
  if (const Hessian* hessian = task.hessian) {
    // The later columns make up for most of a column's error. This is the share that they leave.
    importance = column_importance(*hessian);
    weights = weights * importance / hessian->diagonal.gather(-1, hessian->order.argsort());
  }
  for (const GridOptions& own : candidate_grids(candidates.grid, matrices.front(), candidates.types)) {
    const Quantized rounded = harden(round_nearest(rows, fit_grid(rows, importance, own, {}), importance));
    const Tensor squares = dequantize(rounded.codes, rounded.grid).sub_(rows).square_();
    const Tensor sums = (squares.unflatten(0, {task.experts, -1}).mean(1) * weights).sum(1).cpu() / 2;
    for (int64_t i = 0; const MatrixSpec& matrix : matrices) costs.tensors[cost_name(matrix, own)] = sums[i++];
  }
}

}  // namespace

double Costs::of(const MatrixSpec& matrix, const GridOptions& own) const {
  return tensors.at(cost_name(matrix, own)).item<double>();
}

Costs block_costs(const Decoder& model, const Curvature& curvature, HiddenStates& states, const Candidates& candidates,
                  const InitOptions& options) {
  const NoGradients no_gradients;
  const Device device = states.processes().device();
  InitOptions on_float_inputs = options;
  on_float_inputs.inputs = Inputs::float_model;
  on_float_inputs.drift = 0;
  on_float_inputs.sweeps = 0;
  Initializer initializer(states, candidates.grid, on_float_inputs, {});

  Costs costs;
  Progress progress("compare types", model.config->block_count());
  for (const Block& block : model.blocks) {
    initializer.visit_tasks(block, [&](const SolverTask& task) {
      for (const int64_t index : task.matrices)
        add_matrix_costs(costs, block, index, task, curvature, candidates, device);
    });
    release_pages();
    progress.advance();
  }
  return costs;
}

Costs embedding_costs(const Decoder& model, const Curvature& curvature, const Candidates& candidates,
                      const InitOptions& options, Device device) {
  constexpr int64_t sampled_rows = 256;
  const NoGradients no_gradients;
  Costs costs;
  for (const MatrixSpec& embedding : token_embeddings(*model.config)) {
    const Tensor rows = upload(
        typical_rows(embedding_of(model, embedding), curvature.of_embedding(embedding).rows, sampled_rows), device);
    const Tensor hessian = upload(curvature.of_embedding(embedding).hessian, device);
    const std::vector<GridOptions> grids = candidate_grids(candidates.grid, embedding, candidates.types);
    const EmbeddingSolver solver(hessian, options, device,
                                 std::ranges::any_of(grids, &GridTraits::is_lattice, &GridOptions::traits));
    for (const GridOptions& own : grids) {
      const Quantized rounded = solver.round(rows, own);
      const Tensor errors = dequantize(rounded.codes, rounded.grid).sub_(rows);
      costs.tensors[cost_name(embedding, own)] = errors.mm(hessian).mul_(errors).sum(1).mean().cpu() / 2 +
                                                 curvature.input_rounding_kl(embedding, traits_of(own.type).block_size);
    }
  }
  return costs;
}

}  // namespace vqround
