#include "transform/scaling.h"

namespace vqround {
namespace {

/// A matrix times `factors`, which are [K] or [N, 1]. The product is made only of the rows that are asked for.
class ScaledLinear final : public Linear {
 public:
  ScaledLinear(std::shared_ptr<const Linear> inner, Tensor factors)
      : Linear(inner->outputs(), inner->inputs()), inner_(std::move(inner)), factors_(std::move(factors)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    const Tensor own = factors_.dim() == 2 ? factors_.narrow(0, first, count) : factors_;
    return (inner_->rows(first, count, at::kFloat) * own).to(type);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<ScaledLinear>(inner_->to(device), factors_.to(device));
  }

 private:
  std::shared_ptr<const Linear> inner_;
  Tensor factors_;
};

}  // namespace

ChannelScales neutral_scales(const BlockSpec& block, Device device, const std::set<MatrixId>& float_layers) {
  const auto is_float = [&](int64_t index) { return float_layers.contains(block.matrices[index].id); };
  ChannelScales scales;
  for (const BranchSpec& branch : block.branches) {
    if (!traits_of(branch.mixer).float_readers.empty()) continue;
    if (branch.input_norm && block.norms[*branch.input_norm].has_weights &&
        std::ranges::none_of(branch.readers, is_float)) {
      scales[branch.readers.back()] = at::zeros({block.norms[*branch.input_norm].size}, device);
    }
    const auto outputs = traits_of(branch.mixer).linear_outputs;
    if (outputs && !is_float(outputs->matrix) && branch.writer && !is_float(*branch.writer))
      scales[*branch.writer] = at::zeros({outputs->size}, device);
  }
  return scales;
}

Tensor column_factors(const BranchSpec& branch, const Tensor& of_channels) {
  const auto* attention = std::get_if<AttentionSpec>(&branch.mixer);
  if (attention == nullptr) return of_channels;
  return of_channels.view({attention->kv_heads, 1, -1})
      .expand({-1, attention->heads / attention->kv_heads, -1})
      .flatten();
}

Tensor channel_sums(const BranchSpec& branch, const Tensor& of_columns) {
  const auto* attention = std::get_if<AttentionSpec>(&branch.mixer);
  if (attention == nullptr) return of_columns;
  return of_columns.unflatten(-1, {attention->kv_heads, -1, attention->head_size}).sum(-2).flatten(-2);
}

Tensor row_divisors(const BlockSpec& block, const OutputRange& outputs, const Tensor& of_channels) {
  return with_lane(of_channels.new_ones({block.matrices[outputs.matrix].outputs}), {outputs.first, outputs.size},
                   of_channels);
}

Block rescaled(const Block& block, const ChannelScales& scales) {
  Block changed = block;
  const auto multiply = [&](int64_t index, const Tensor& factors) {
    std::shared_ptr<const Linear>& weight = changed.matrices[index].weight;
    weight = factors.requires_grad() ? float_linear(weight->matrix() * factors)
                                     : std::make_shared<ScaledLinear>(weight, factors);
  };
  for (const BranchSpec& branch : block.spec().branches) {
    if (!branch.writer) continue;
    if (const auto input = scales.find(branch.readers.back()); input != scales.end()) {
      changed.norms[*branch.input_norm].log_factor = -input->second;
      for (const int64_t reader : branch.readers) multiply(reader, input->second.exp());
    }
    if (const auto mixture = scales.find(*branch.writer); mixture != scales.end()) {
      const Tensor factors = mixture->second.exp();
      const OutputRange outputs = *traits_of(branch.mixer).linear_outputs;
      const Tensor divisors = row_divisors(block.spec(), outputs, factors);
      multiply(outputs.matrix, divisors.reciprocal().unsqueeze(1));
      if (Tensor& bias = changed.matrices[outputs.matrix].bias; bias.defined()) bias = bias / divisors;
      multiply(*branch.writer, column_factors(branch, factors));
    }
  }
  return changed;
}

}  // namespace vqround
