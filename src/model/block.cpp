#include "model/block.h"

#include <ATen/ops/gelu.h>
#include <ATen/ops/layer_norm.h>
#include <ATen/ops/scaled_dot_product_attention.h>
#include <ATen/ops/silu.h>

#include "kernels/activations.h"
#include "kernels/transfer.h"

namespace vqround {
namespace {

/// Stores `fresh` [B, heads, T, S] at `start`, and returns all that is stored.
Tensor append(const Tensor& stored, const Tensor& fresh, int64_t start) {
  stored.narrow(2, start, fresh.size(2)).copy_(fresh);
  return stored.narrow(2, 0, start + fresh.size(2));
}

/// Causal attention of the last queries over all keys; each is [B, heads, tokens, S].
Tensor attend(const Tensor& query, const Tensor& key, const Tensor& value, int64_t window, const Pass& pass) {
  const int64_t queries = query.size(2);
  const int64_t keys = key.size(2);
  const bool slides = window > 0 && keys > window;
  if (queries == 1 && !slides) {
    // No mask is needed, so the heads that share a key can pose as its queries, and read the cache once.
    const Tensor grouped = query.reshape({query.size(0), key.size(1), -1, query.size(3)});
    return at::scaled_dot_product_attention(grouped, key, value).reshape(query.sizes());
  }
  std::optional<Tensor> mask;
  if (pass.sees.defined()) {
    mask = slides ? pass.sees & (pass.positions.unsqueeze(1) - pass.positions < window) : pass.sees;
  } else if (slides || queries < keys) {
    mask = at::ones({queries, keys}, query.options().dtype(at::kBool)).tril(keys - queries);
    if (slides) mask = mask->triu(keys - queries - window + 1);
  }
  if (query.is_cpu()) {
    return at::scaled_dot_product_attention(query, key, value, mask, 0, !mask, {}, key.size(1) != query.size(1));
  }
  // Not every fused kernel for CUDA takes grouped heads.
  const auto operand = [&](const Tensor& heads) {
    return heads.to(pass.precision).unsqueeze(2).expand({-1, -1, query.size(1) / heads.size(1), -1, -1}).flatten(1, 2);
  };
  return at::scaled_dot_product_attention(operand(query), operand(key), operand(value), mask, 0, !mask).to(at::kFloat);
}

Tensor attention(const Block& block, const Tensor& x, const Pass& pass, KvCache* cache) {
  const ModelConfig& config = *block.config;
  const auto heads = [&](Role role, const Norm* norm) {
    Tensor y = block[role](x, pass.precision).view({x.size(0), x.size(1), -1, config.head_size});
    if (norm != nullptr && config.qk_norm) y = (*norm)(y);
    if (norm != nullptr && config.rope) y = rotary(y, pass.cos, pass.sin);
    return y.transpose(1, 2);
  };
  const Tensor query = heads(Role::query, &block.query_norm);
  Tensor key = heads(Role::key, &block.key_norm);
  Tensor value = heads(Role::value, nullptr);
  if (cache != nullptr) {
    key = append(cache->keys, key, pass.start);
    value = append(cache->values, value, pass.start);
  }
  return attend(query, key, value, config.attention_windows[block.index], pass).transpose(1, 2).flatten(2);
}

Tensor activate(Activation activation, const Tensor& x) {
  if (activation == Activation::relu) return x.relu();
  return activation == Activation::gelu ? at::gelu(x) : at::silu(x);
}

Tensor mlp(const Block& block, const Tensor& x, const Pass& pass) {
  const Activation activation = block.config->activation;
  const Tensor up = block[Role::up](x, pass.precision);
  if (!block.config->gated) return activate(activation, up);
  const Tensor gate = block[Role::gate](x, pass.precision);
  return activation == Activation::silu ? silu_gate(gate, up) : activate(activation, gate) * up;
}

const Norm& norm_of(const Block& block, Half half) {
  return half == Half::attention ? block.attention_norm : block.mlp_norm;
}

}  // namespace

Tensor Norm::operator()(const Tensor& x) const {
  const Tensor y = kind == NormKind::rms ? vqround::rms_norm(x, gain, epsilon)
                                         : at::layer_norm(x, {x.size(-1)}, gain, bias, epsilon);
  return log_factor.defined() ? y * log_factor.exp() : y;
}

Norm Norm::to(Device device) const {
  return {kind, epsilon, upload(gain, device), upload(bias, device), upload(log_factor, device)};
}

Tensor Projection::operator()(const Tensor& x, ScalarType precision) const {
  const Tensor y = weight->forward(x, precision);
  return bias.defined() ? y + bias : y;
}

Projection Projection::to(Device device) const { return {weight ? weight->to(device) : nullptr, upload(bias, device)}; }

std::vector<Role> Block::readers(Half half) const {
  if (half == Half::attention) return {Role::query, Role::key, Role::value};
  return config->gated ? std::vector{Role::gate, Role::up} : std::vector{Role::up};
}

Tensor Block::read(Half half, const Tensor& stream) const {
  return config->norm_first ? norm_of(*this, half)(stream) : stream;
}

Tensor Block::mix(Half half, const Tensor& x, const Pass& pass, KvCache* cache) const {
  return half == Half::attention ? attention(*this, x, pass, cache) : mlp(*this, x, pass);
}

Tensor Block::add(Half half, const Tensor& stream, const Tensor& mixed, const Pass& pass) const {
  return stream + (*this)[writer(half)](mixed, pass.precision);
}

Tensor Block::settle(Half half, const Tensor& sum) const {
  return config->norm_first ? sum : norm_of(*this, half)(sum);
}

Tensor Block::forward(Tensor stream, const Pass& pass, KvCache* cache) const {
  for (const Half half : halves) {
    stream = settle(half, add(half, stream, mix(half, read(half, stream), pass, cache), pass));
  }
  return stream;
}

Block Block::to(Device device) const {
  Block copy = *this;
  for (Norm* norm : {&copy.attention_norm, &copy.mlp_norm, &copy.query_norm, &copy.key_norm}) *norm = norm->to(device);
  for (Projection& projection : copy.projections) projection = projection.to(device);
  return copy;
}

}  // namespace vqround
