#include "model/nn/pass.h"

#include "device/transfer.h"
#include "model/spec/layout.h"

namespace vqround {
Rotary rotary_at(const Rope& rope, const Tensor& positions, Device device) {
  std::vector<double> frequencies = rope_frequencies(rope, positions.max().item<int64_t>() + 1);
  // In fp32, as transformers has them and as the models were trained.
  const Tensor rates = at::from_blob(frequencies.data(), {std::ssize(frequencies)}, at::kDouble).to(at::kFloat);
  const Tensor angles = upload(positions.to(at::kFloat).outer(rates), device);
  Rotary rotary = {
      angles.cos() * rope.magnitude, angles.sin() * rope.magnitude, {}, rope.pairs_neighbours, rope.turns_the_end};
  if (rope.query_growth > 0) {
    const Tensor contexts = positions.floor_divide(rope.original_positions).to(at::kFloat);
    rotary.query_gains = upload((contexts.log1p() * rope.query_growth + 1).view({-1, 1, 1}), device);
  }
  return rotary;
}

TokenBatch TokenBatch::slice(int64_t begin, int64_t end) const {
  if (begin == end) return {};
  return {tokens.slice(0, begin, end), positions.defined() ? positions.slice(0, begin, end) : positions};
}

TokenBatch TokenBatch::select(const Tensor& indices) const {
  return {tokens.index_select(0, indices), positions.defined() ? positions.index_select(0, indices) : positions};
}

Pass pass_at(const ModelConfig& config, const Tensor& positions, Device device) {
  Pass pass;
  pass.positions = upload(positions, device);
  for (const Rope& rope : config.ropes) pass.rotaries.push_back(rotary_at(rope, positions, device));
  return pass;
}

bool can_share_pass(const ModelConfig& config, int64_t length) {
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      if (length > traits_of(branch.mixer).maskable_tokens) return false;
    }
  }
  return std::ranges::none_of(config.ropes, [&](const Rope& rope) { return rope.changes_at(length); });
}

}  // namespace vqround
