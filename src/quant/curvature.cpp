#include "quant/curvature.h"

#include "base/errors.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

constexpr const char* token_shares = "tokens";

std::string rows_name(const MatrixSpec& matrix) { return "rows/" + matrix.name; }
std::string inputs_name(const MatrixSpec& matrix) { return "inputs/" + matrix.name; }
std::string hessian_name(const MatrixSpec& table) { return "hessian/" + table.name; }
std::string rounding_name(const MatrixSpec& table, int64_t block_size) {
  return strfmt("rounding-{}/{}", block_size, table.name);
}

/// Half the sum over the tokens of (error · gradient)², where the error is that of `x` [T, K] in blocks of 8 bits.
Tensor rounding_kl(const Tensor& x, const Tensor& gradient, int64_t block_size) {
  const Tensor blocks = x.unflatten(1, {-1, block_size});
  const Tensor step = blocks.abs().amax(2, true).clamp_min(1e-30) / 127;
  return ((blocks / step).round() * step - blocks).flatten(1).mul(gradient).sum(1).square().sum() / 2;
}

Tensor shares_of(const Tensor& weights) {
  const auto sum = weights.sum().item<double>();
  return sum > 0 ? weights / sum : weights.new_full(weights.sizes(), 1.0 / static_cast<double>(weights.numel()));
}

}  // namespace

MatrixCurvature Curvature::of_matrix(const MatrixSpec& matrix) const {
  return {shares_of(tensors.at(rows_name(matrix))), tensors.at(inputs_name(matrix))};
}

TableCurvature Curvature::of_table(const MatrixSpec& table) const {
  return {tensors.at(token_shares), tensors.at(hessian_name(table))};
}

double Curvature::input_rounding_kl(const MatrixSpec& table, int64_t block_size) const {
  const auto found = tensors.find(rounding_name(table, block_size));
  return found == tensors.end() ? 0 : found->second.item<double>();  // An embedding has no inputs.
}

Curvature measure_curvature(const Decoder& model, const GaugedPasses& passes) {
  const ModelConfig& config = *model.config;
  const Device device = passes.processes.device();
  Tensors sums;
  Decoder gauged = model;
  for (const MatrixSpec& matrix : all_matrices(config)) {
    const Tensor rows = sums[rows_name(matrix)] = at::zeros({matrix.outputs}, device);
    const Tensor inputs = sums[inputs_name(matrix)] = at::zeros({matrix.inputs}, device);
    const auto add = [rows, inputs](const Tensor& x, const Tensor& y_gradient) {
      const Tensor x_squares = x.square();
      const Tensor gradient_squares = y_gradient.square();
      rows.addmv_(gradient_squares.t(), x_squares.sum(1));
      inputs.addmv_(x_squares.t(), gradient_squares.sum(1));
    };
    gauged[matrix.id].weight = gauged_linear(gauged[matrix.id].weight, add, device);
  }
  const std::vector<MatrixSpec> tables = token_tables(config);
  for (const MatrixSpec& table : tables) sums[hessian_name(table)] = at::zeros({table.inputs, table.inputs}, device);
  const auto add_to = [&](const MatrixSpec& table, const Tensor& x) { sums.at(hessian_name(table)).addmm_(x.t(), x); };
  gauged.embedding = gauged_linear(
      model.embedding, [&](const Tensor&, const Tensor& gradient) { add_to(tables.front(), gradient); }, device);
  const MatrixSpec& head = tables.back();
  std::vector<int64_t> block_sizes = {32, 256};
  std::erase_if(block_sizes, [&](int64_t size) { return head.inputs % size != 0; });
  for (const int64_t size : block_sizes) sums[rounding_name(head, size)] = at::zeros({}, device);
  passes.run(gauged, [&](const Tensor& hidden, const Tensor& gradient) {
    add_to(head, hidden);
    for (const int64_t size : block_sizes) sums.at(rounding_name(head, size)) += rounding_kl(hidden, gradient, size);
  });

  const Tensor tokens = passes.windows.tokens.flatten();
  for (const auto& [name, sum] : sums) {
    passes.processes.sum({sum});
    if (!std::isfinite(sum.div_(tokens.numel()).sum().item<double>())) {
      refuse(
          "the model's gradients overflow fp32 on the calibration text: check that the float model works, with eval");
    }
  }
  sums[token_shares] = upload(shares_of(tokens.bincount({}, config.vocabulary).to(at::kFloat)), device);
  return {sums};
}

}  // namespace vqround
