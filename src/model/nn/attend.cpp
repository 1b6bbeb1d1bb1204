#include "model/nn/attend.h"

#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/scaled_dot_product_attention.h>

#include "kernels/activations.h"
#include "kernels/products.h"

namespace vqround {
namespace {

Tensor fused_attention(const Tensor& query, const Tensor& key, const Tensor& value, const Tensor& mask,
                       std::optional<double> scale, ScalarType precision) {
  const std::optional<Tensor> given = mask.defined() ? std::optional(mask) : std::nullopt;
  if (query.is_cpu())
    return at::scaled_dot_product_attention(query, key, value, given, 0, !given, scale, key.size(1) != query.size(1));
  // Not every fused kernel for CUDA takes grouped heads.
  const auto operand = [&](const Tensor& heads) {
    return heads.to(operand_type(precision))
        .unsqueeze(2)
        .expand({-1, -1, query.size(1) / heads.size(1), -1, -1})
        .flatten(1, 2);
  };
  return at::scaled_dot_product_attention(operand(query), operand(key), operand(value), given, 0, !given, scale)
      .to(at::kFloat);
}

/// No fused kernel caps its scores, so these are all there at once.
Tensor capped_attention(const Tensor& query, const Tensor& key, const Tensor& value, const Tensor& mask, double scale,
                        double cap) {
  const auto grouped = [&](const Tensor& heads) {
    return heads.reshape({key.size(0), key.size(1), -1, heads.size(3)});
  };
  const Tensor scores = (grouped(query) * (scale / cap)).matmul(key.to(at::kFloat).mT()).tanh() * cap;
  const Tensor weights =
      scores.view({query.size(0), query.size(1), query.size(2), -1}).masked_fill_(~mask, -INFINITY).softmax(3);
  return grouped(weights).matmul(value.to(at::kFloat)).view({query.size(0), query.size(1), query.size(2), -1});
}

/// `heads` with `front` tokens of zeros before its own, and with zeros after each head's values up to `size`.
Tensor padded_heads(const Tensor& heads, int64_t size, int64_t front = 0) {
  return size == heads.size(3) && front == 0 ? heads : at::constant_pad_nd(heads, {0, size - heads.size(3), front, 0});
}

/// A sink is one more key, before all others. It is 1 in a further channel, in which each query holds its head's sink.
/// So a fused kernel can do the work.
Tensor attention_with_sinks(const Tensor& query, const Tensor& key, const Tensor& value, const Tensor& mask,
                            double scale, const Tensor& sinks, ScalarType precision) {
  constexpr int64_t alignment = 8;
  const int64_t channel = query.size(3), size = channel + alignment;
  // Without a mask there must be as many queries as keys.
  const int64_t idle_queries = mask.defined() ? 0 : 1;
  const Tensor queries = padded_heads(query, size, idle_queries), keys = padded_heads(key, size, 1);
  queries.select(3, channel).copy_((sinks.to(at::kFloat) / scale).unsqueeze(1));
  keys.select(2, 0).select(2, channel).fill_(1);
  return fused_attention(queries, keys, padded_heads(value, size, 1),
                         mask.defined() ? at::constant_pad_nd(mask, {1, 0}, true) : mask, scale, precision)
      .slice(2, idle_queries)
      .narrow(3, 0, value.size(3));
}

}  // namespace

Tensor attend_masked(const Scores& scores, const Tensor& query, const Tensor& key, const Tensor& value,
                     const Tensor& mask, ScalarType precision) {
  const double scale = scores.scale.value_or(1 / std::sqrt(query.size(3)));
  if (scores.cap > 0) {
    return capped_attention(query, key, value,
                            mask.defined() ? mask : causal_mask(query.size(2), key.size(2), 0, query.device()), scale,
                            scores.cap);
  }
  if (scores.sinks.defined()) return attention_with_sinks(query, key, value, mask, scale, scores.sinks, precision);
  if (value.size(3) == query.size(3)) return fused_attention(query, key, value, mask, scores.scale, precision);
  // Fused kernels want one size for all three.
  const int64_t size = std::max(query.size(3), value.size(3));
  return fused_attention(padded_heads(query, size), padded_heads(key, size), padded_heads(value, size), mask, scale,
                         precision)
      .narrow(3, 0, value.size(3));
}

Tensor attend(const Scores& scores, int64_t window, const Tensor& query, const Tensor& key, const Tensor& value,
              const Pass& pass, const Tensor& allowed) {
  const int64_t queries = query.size(2);
  const int64_t keys = key.size(2);
  const bool slides = window > 0 && keys > window;
  const bool is_plain = scores.cap == 0 && !scores.sinks.defined() && !allowed.defined();
  if (queries == 1 && slides && is_plain && !query.is_cpu()) {
    const auto recent = [&](const Tensor& heads) { return heads.narrow(2, keys - window, window); };
    return attend(scores, window, query, recent(key), recent(value), pass);
  }
  if (queries == 1 && !slides && is_plain) {
    // No mask is needed, so the heads that share a key can pose as its queries, and read the cache once.
    const Tensor grouped = query.reshape({query.size(0), key.size(1), -1, query.size(3)});
    return at::scaled_dot_product_attention(grouped.to(key.scalar_type()), key, value, {}, 0, false, scores.scale)
        .reshape({query.size(0), query.size(1), 1, -1})
        .to(at::kFloat);
  }
  const int64_t step = queries_at_once(window, scores.cap);
  if ((slides || scores.cap > 0) && queries > step && !pass.sees.defined() && !allowed.defined()) {
    std::vector<Tensor> parts;
    for (int64_t first = 0; first < queries; first += step) {
      const int64_t start = keys - queries + first, end = std::min(start + step, keys);
      const auto seen = [&](const Tensor& heads) {
        return heads.slice(2, slides ? std::max<int64_t>(start - window + 1, 0) : 0, end);
      };
      parts.push_back(attend(scores, window, query.narrow(2, first, end - start), seen(key), seen(value), pass));
    }
    return at::cat(parts, 2);
  }
  Tensor mask;
  if (pass.sees.defined()) {
    mask = slides ? pass.sees & (pass.positions.unsqueeze(1) - pass.positions < window) : pass.sees;
  } else if (slides || queries < keys || allowed.defined()) {
    mask = causal_mask(queries, keys, window, query.device());
  }
  return attend_masked(scores, query, key, value, allowed.defined() ? mask & allowed : mask,
                       pass.attention_precision());
}

Tensor causal_mask(int64_t queries, int64_t keys, int64_t window, Device device) {
  const Tensor mask = at::ones({queries, keys}, at::device(device).dtype(at::kBool)).tril(keys - queries);
  return window > 0 && keys > window ? mask.triu(keys - queries - window + 1) : mask;
}

Tensor rotate_heads(const Tensor& x, const Rotary& rope) {
  const int64_t size = 2 * rope.cos.size(1);
  const Lane rotated = {rope.turns_the_end ? x.size(3) - size : 0, size};
  if (!rope.pairs_neighbours) return with_lane(x, rotated, rotary(lane_of(x, rotated), rope.cos, rope.sin));
  const Tensor halves = lane_of(x, rotated).unflatten(3, {-1, 2}).mT().flatten(3);
  return with_lane(x, rotated, rotary(halves, rope.cos, rope.sin).unflatten(3, {2, -1}).mT().flatten(3));
}

Tensor remembered(const Tensor& fresh, size_t which, const MixerInputs& inputs) {
  const Pass& pass = inputs.pass;
  if (pass.cache == nullptr) return fresh;
  std::vector<Tensor>& stored = pass.cache->states[&inputs.branch];
  stored.resize(std::max(stored.size(), which + 1));
  if (!stored[which].defined()) {
    stored[which] = fresh.new_empty({fresh.size(0), fresh.size(1), pass.cache->capacity, fresh.size(3)},
                                    fresh.is_cpu() ? at::kFloat : operand_type(pass.precision));
  }
  stored[which].narrow(2, pass.start, fresh.size(2)).copy_(fresh);
  return stored[which].narrow(2, 0, pass.start + fresh.size(2));
}

}  // namespace vqround
