#include "quant/sensitivity.h"

#include "files/pages.h"
#include "kernels/transfer.h"
#include "quant/rounded.h"

namespace vqround {
namespace {

/// Each row's mean squared error under nearest rounding, [N].
Tensor row_errors(const Linear& linear, const GridOptions& options, Device device) {
  std::vector<Tensor> parts;
  for (int64_t first = 0, step = chunk_rows(linear.inputs(), device); first < linear.outputs(); first += step) {
    const Tensor rows =
        upload(linear.rows(first, std::min(step, linear.outputs() - first), at::kFloat).contiguous(), device);
    const Grid grid = fit_grid(rows, rows.new_ones({rows.size(1)}), options, {});
    parts.push_back(dequantize(nearest_codes(rows, grid), grid).sub_(rows).square_().mean(1));
  }
  release_pages();
  return at::cat(parts);
}

}  // namespace

Tensor measure_sensitivity(const Decoder& model, const GridOptions& grid, const GaugedPasses& passes) {
  const Device device = passes.processes.device();
  const std::vector<MatrixSpec> matrices = all_matrices(*model.config);
  const Tensor sensitivity = at::zeros({std::ssize(matrices)}, device);
  Decoder gauged = model;
  for (int64_t place = 0; const MatrixSpec& matrix : matrices) {
    std::shared_ptr<const Linear>& weight = gauged[matrix.id].weight;
    const auto add = [errors = row_errors(*weight, grid.of(matrix.id), device), sum = sensitivity[place++]](
                         const Tensor& x, const Tensor& y_gradient) {
      sum.add_(y_gradient.square().mv(errors).dot(x.square().sum(1)));
    };
    weight = gauged_linear(weight, add, device);
  }
  passes.run(gauged);
  passes.processes.sum({sensitivity});
  return sensitivity.cpu();
}

}  // namespace vqround
