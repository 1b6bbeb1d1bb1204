#include "model/nn/attend.h"
#include "model/nn/selection.h"

namespace vqround {

Mixed run_mixer(const AttentionSpec& attention, const MixerInputs& inputs) {
  const Rotary* rope = attention.rope ? &inputs.pass.rotaries[*attention.rope] : nullptr;
  const auto heads = [&](const Tensor& outputs, std::optional<int64_t> index, const Rotary* turns) {
    Tensor y = outputs.unflatten(2, {-1, attention.head_size});
    if (const Norm* norm = index ? &inputs.block.norms[*index] : nullptr)
      y = norm->spec.size == attention.head_size ? (*norm)(y) : (*norm)(outputs).view_as(y);
    return turns != nullptr ? rotate_heads(y, *turns) : y;
  };
  Tensor query = inputs[attention.query], gate;
  if (attention.is_gated) {
    const std::vector<Tensor> both = query.unflatten(2, {-1, 2, attention.head_size}).unbind(3);
    query = both[0].flatten(2);
    gate = both[1].flatten(2);
  }
  query = heads(query, attention.query_norm, rope);
  if (rope != nullptr && rope->query_gains.defined()) query = query * rope->query_gains;

  auto [allowed, state] = select_tokens(attention.selection, inputs);
  Tensor key, value;
  if (attention.key) {
    key = heads(inputs[*attention.key], attention.key_norm, rope);
    value = heads(inputs[*attention.value], attention.value_norm, nullptr);
    if (attention.shared) state = with_lane(state, *attention.shared, at::cat({key, value}, 2).flatten(2));
  } else {
    const Tensor both = lane_of(state, *attention.shared).unflatten(2, {2, -1, attention.head_size});
    // Copies, because fused kernels want their operands aligned.
    key = both.select(2, 0).contiguous();
    value = both.select(2, 1).contiguous();
  }
  key = remembered(key.transpose(1, 2), 0, inputs);
  value = remembered(value.transpose(1, 2), 1, inputs);
  const Scores scores = {attention.scale, attention.score_cap,
                         attention.sinks ? inputs.block.constants[*attention.sinks] : Tensor()};
  const Tensor mixed = attend(scores, attention.window, query.transpose(1, 2), key, value, inputs.pass, allowed)
                           .transpose(1, 2)
                           .flatten(2);
  return {gate.defined() ? mixed * gate.sigmoid() : mixed, state};
}

Mixed run_mixer(const LatentAttentionSpec& attention, const MixerInputs& inputs) {
  const Tensor latent = inputs.block.norms[attention.latent_norm](inputs[attention.latent]);
  const std::vector<Tensor> expanded = inputs.block.times(attention.expansion, latent, inputs.pass.precision)
                                           .unflatten(2, {attention.heads, -1})
                                           .split_with_sizes({attention.plain_size, attention.value_size}, 3);
  Tensor query = inputs[attention.query].unflatten(2, {attention.heads, -1}), key = expanded[0];
  if (attention.rope) {
    const Rotary& rope = inputs.pass.rotaries[*attention.rope];
    const Lane rotated = {attention.plain_size, attention.rotated_size};
    query = with_lane(query, rotated, rotate_heads(lane_of(query, rotated), rope));
    const Tensor of_all_heads = rotate_heads(inputs[attention.rotated_key].unsqueeze(2), rope);
    key = at::cat({key, of_all_heads.expand({-1, -1, attention.heads, -1})}, 3);
  }
  const auto [allowed, state] = select_tokens(attention.selection, inputs);
  key = remembered(key.contiguous().transpose(1, 2), 0, inputs);
  const Tensor value = remembered(expanded[1].contiguous().transpose(1, 2), 1, inputs);
  const Tensor mixed = attend({attention.scale}, 0, query.transpose(1, 2), key, value, inputs.pass, allowed);
  return {mixed.transpose(1, 2).flatten(2), state};
}

Mixed run_mixer(const CompressedAttentionSpec& attention, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const Pass& pass = inputs.pass;
  TORCH_CHECK(!pass.sees.defined(), "no mask can hide tokens from compressed attention");
  const Rotary& rope = pass.rotaries[attention.rope];
  const auto heads = [&](const OutputRange& outputs, int64_t norm) {
    return rotate_heads(block.norms[norm](inputs[outputs].unflatten(2, {-1, attention.head_size})), rope)
        .transpose(1, 2);
  };
  const Tensor query = heads(attention.query, attention.query_norm);
  const Tensor key = remembered(heads(attention.key, attention.key_norm), 0, inputs).to(at::kFloat);
  Tensor groups, seen_groups;
  if (attention.groups) {
    groups = pooled(*attention.groups, attention.rope, 1, inputs).unsqueeze(1);
    seen_groups = select_groups(attention.selection, attention.groups->size, inputs).allowed;
  }

  const int64_t queries = query.size(2), keys = key.size(2), step = queries_at_once(attention.window, 0);
  std::vector<Tensor> parts;
  for (int64_t first = 0; first < queries; first += step) {
    const int64_t count = std::min(step, queries - first), end = keys - queries + first + count;
    Tensor seen = key.slice(2, std::max<int64_t>(end - count - attention.window + 1, 0), end);
    Tensor mask = causal_mask(count, seen.size(2), attention.window, query.device());
    if (groups.defined()) {
      const Tensor own = seen_groups.narrow(2, first, count);
      seen = at::cat({seen, groups}, 2);
      mask = at::cat({mask.expand({own.size(0), 1, -1, -1}), own}, 3);
    }
    parts.push_back(attend_masked({.sinks = block.constants[attention.sinks]}, query.narrow(2, first, count), seen,
                                  seen, mask, pass.attention_precision()));
  }
  // The values were keys, and so have been rotated. Turning the result back leaves only their distances in it.
  Rotary back = rope;
  back.sin = -rope.sin;
  const Tensor mixed = rotate_heads(at::cat(parts, 2).transpose(1, 2), back);

  const int64_t tokens = mixed.size(0) * queries;
  const Tensor by_parts = mixed.reshape({tokens, attention.parts, -1}).transpose(0, 1).flatten(0, 1);
  const Tensor narrowed = float_linear(block.constants[attention.narrowing])
                              ->forward(by_parts, pass.precision, TokenCounts(attention.parts, tokens));
  return {narrowed.view({attention.parts, tokens, -1}).transpose(0, 1).reshape({mixed.size(0), queries, -1}),
          inputs.state};
}

}  // namespace vqround
