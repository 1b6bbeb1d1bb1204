#include "model/nn/selection.h"

#include <ATen/ops/constant_pad_nd.h>

#include "model/nn/attend.h"

namespace vqround {
namespace {

/// The first places of a mixer's cache are its own.
constexpr size_t indexer_slot = 3;

int64_t tokens_so_far(const MixerInputs& inputs) {
  return inputs.x.size(1) + (inputs.pass.cache != nullptr ? inputs.pass.start : 0);
}

/// How many groups of `size` are complete at each of the pass's tokens, as [T, 1].
Tensor complete_groups(int64_t size, const MixerInputs& inputs) {
  const int64_t end = tokens_so_far(inputs);
  return at::arange(end - inputs.x.size(1) + 1, end + 1, inputs.pass.positions.options())
      .div(size, "floor")
      .unsqueeze(1);
}

/// The vectors [B, groups, size, 2 × width] of overlapping groups as [B, groups, 2 × size, width]. The first group has
/// `filler` in place of those of a group before it.
Tensor overlapped(const Tensor& grouped, double filler) {
  const std::vector<Tensor> halves = grouped.chunk(2, 3);
  return at::cat({at::constant_pad_nd(halves[0].slice(1, 0, -1), {0, 0, 0, 0, 1, 0}, filler), halves[1]}, 2);
}

/// The indices [B, T, budget] of each token's best groups among the `visible` ones [T, groups].
Tensor best_groups(const IndexerSpec& indexer, const Tensor& keys, const Tensor& visible, int64_t budget,
                   const MixerInputs& inputs) {
  const Block& block = inputs.block;
  Tensor query = block.times(indexer.query, inputs.inner.empty() ? inputs.x : inputs.inner.front())
                     .unflatten(2, {-1, indexer.head_size});
  if (indexer.query_norm) query = block.norms[*indexer.query_norm](query);
  if (indexer.rope) query = rotate_heads(query, inputs.pass.rotaries[*indexer.rope]);
  const Tensor weights = indexer.head_weights ? inputs.read_by(*indexer.head_weights).unsqueeze(3) : Tensor();
  std::vector<Tensor> parts;
  for (int64_t first = 0; first < query.size(1); first += scored_queries) {
    const Tensor some = query.slice(1, first, first + scored_queries);
    const Tensor of_heads = some.flatten(1, 2).bmm(keys.mT()).relu_().unflatten(1, {some.size(1), -1});
    if (weights.defined()) of_heads.mul_(weights.slice(1, first, first + scored_queries));
    const Tensor scores = of_heads.sum(2).masked_fill_(~visible.slice(0, first, first + scored_queries), -INFINITY);
    parts.push_back(std::get<1>(scores.topk(budget, 2)));
  }
  return at::cat(parts, 1);
}

bool allows_all(const SelectionSpec& selection, const MixerInputs& inputs) {
  // Texts share a pass only if each of them is within the budget.
  return inputs.pass.sees.defined() || tokens_so_far(inputs) / selection.group_size <= selection.budget;
}

/// The indexer's keys. While the budget allows all groups, they are only made for a cache, which will need them later.
Tensor indexer_keys(const SelectionSpec& selection, const MixerInputs& inputs) {
  if (!selection.indexer || (allows_all(selection, inputs) && inputs.pass.cache == nullptr)) return {};
  const NoGradients no_gradients;
  return pooled(selection.indexer->keys, selection.indexer->rope, indexer_slot, inputs);
}

}  // namespace

Tensor pooled(const PoolSpec& pool, std::optional<int64_t> rope, size_t slot, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const int64_t count = ceil_div(tokens_so_far(inputs), pool.size);
  const auto in_groups = [&](const Tensor& fresh, size_t place) {
    const Tensor all = remembered(fresh.unsqueeze(1), place, inputs).squeeze(1).to(at::kFloat);
    return at::constant_pad_nd(all, {0, 0, 0, count * pool.size - all.size(1)}).unflatten(1, {count, pool.size});
  };
  const Tensor of_tokens = inputs.read_by(pool.projection);
  Tensor vectors = in_groups(pool.token_norm ? block.norms[*pool.token_norm](of_tokens) : of_tokens, slot);
  if (pool.gate && pool.place_bias) {
    Tensor logits = in_groups(inputs.read_by(*pool.gate), slot + 1) + block.constant(*pool.place_bias);
    if (pool.overlaps) {
      vectors = overlapped(vectors, 0);
      logits = overlapped(logits, -INFINITY);
    }
    vectors = (vectors * logits.softmax(2)).sum(2);
  } else {
    vectors = vectors.mean(2);
  }
  if (pool.group_norm) vectors = block.norms[*pool.group_norm](vectors);
  if (!rope) return vectors;
  // A pass without a cache may start at any position.
  const int64_t start = inputs.pass.cache != nullptr ? 0 : inputs.pass.start;
  const Tensor positions = at::arange(count, at::kLong) * pool.size + start;
  return rotate_heads(vectors.unsqueeze(2), rotary_at(block.config->ropes[*rope], positions, vectors.device()))
      .squeeze(2);
}

Selected select_groups(const std::optional<SelectionSpec>& selection, int64_t size, const MixerInputs& inputs) {
  const Tensor groups = at::arange(ceil_div(tokens_so_far(inputs), size), inputs.pass.positions.options());
  const Tensor visible = groups < complete_groups(size, inputs);
  const Tensor keys = selection ? indexer_keys(*selection, inputs) : Tensor();
  if (!selection || allows_all(*selection, inputs)) return {visible.unsqueeze(0).unsqueeze(0), inputs.state};

  Tensor best, state = inputs.state;
  if (selection->indexer) {
    const NoGradients no_gradients;
    best = best_groups(*selection->indexer, keys, visible, selection->budget, inputs);
  }
  if (selection->shared && best.defined()) state = with_lane(state, *selection->shared, best.to(at::kFloat));
  if (selection->shared && !best.defined()) best = lane_of(state.detach(), *selection->shared).to(at::kLong);
  const Tensor chosen = visible.new_zeros({best.size(0), best.size(1), groups.size(0)}).scatter_(2, best, true);
  return {(chosen & visible).unsqueeze(1), state};
}

Selected select_tokens(const std::optional<SelectionSpec>& selection, const MixerInputs& inputs) {
  if (!selection) return {{}, inputs.state};
  if (allows_all(*selection, inputs)) {
    indexer_keys(*selection, inputs);
    return {{}, inputs.state};
  }
  const int64_t size = selection->group_size;
  const auto [groups, state] = select_groups(selection, size, inputs);
  const Tensor group_of_token = at::arange(tokens_so_far(inputs), inputs.pass.positions.options()).div(size, "floor");
  return {groups.index_select(3, group_of_token) | (group_of_token >= complete_groups(size, inputs)), state};
}

}  // namespace vqround
