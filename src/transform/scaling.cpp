#include "transform/scaling.h"

namespace vqround {

ChannelScales neutral_scales(const BlockSpec& block, Device device) {
  ChannelScales scales;
  for (const BranchSpec& branch : block.branches) {
    if (!float_readers(branch.mixer).empty()) continue;
    if (branch.input_norm && block.norms[*branch.input_norm].has_weights) {
      scales[branch.readers.back()] = at::zeros({block.norms[*branch.input_norm].size}, device);
    }
    if (const auto outputs = linear_outputs(branch.mixer)) scales[branch.writer] = at::zeros({outputs->size}, device);
  }
  return scales;
}

Block rescaled(const Block& block, const ChannelScales& scales) {
  Block changed = block;
  const auto multiply = [&](int64_t index, const Tensor& factors) {
    changed.matrices[index].weight = float_linear(changed.matrices[index].weight->matrix() * factors);
  };
  for (const BranchSpec& branch : block.spec().branches) {
    if (branch.readers.empty()) continue;
    if (const auto input = scales.find(branch.readers.back()); input != scales.end()) {
      changed.norms[*branch.input_norm].log_factor = -input->second;
      for (const int64_t reader : branch.readers) multiply(reader, input->second.exp());
    }
    if (const auto mixture = scales.find(branch.writer); mixture != scales.end()) {
      Tensor factors = mixture->second.exp();
      const auto [maker, first, size] = *linear_outputs(branch.mixer);
      const Tensor of_rows =
          with_lane(factors.new_ones({block.spec().matrices[maker].outputs}), {first, size}, factors);
      multiply(maker, of_rows.reciprocal().unsqueeze(1));
      if (Tensor& bias = changed.matrices[maker].bias; bias.defined()) bias = bias / of_rows;
      if (const auto* attention =
              std::get_if<AttentionSpec>(&branch.mixer)) {  // Several heads read each head of values.
        factors = factors.view({attention->kv_heads, 1, -1})
                      .expand({-1, attention->heads / attention->kv_heads, -1})
                      .flatten();
      }
      multiply(branch.writer, factors);
    }
  }
  return changed;
}

}  // namespace vqround
