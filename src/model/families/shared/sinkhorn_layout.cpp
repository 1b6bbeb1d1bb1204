#include "model/families/shared/sinkhorn_layout.h"

#include <nlohmann/json.hpp>

#include "base/strings.h"

namespace vqround {

SinkhornJoin read_streams(const JsonFields& fields, const NormSpec& norm, ModelConfig& config) {
  config.set_streams(fields.size("hc_mult", 4, 2, 16));
  return {.norm_epsilon = norm.epsilon,
          .epsilon = fields.number("hc_eps", 1e-6),
          .iterations = fields.size("hc_sinkhorn_iters", 20, 1, 1000)};
}

void add_sinkhorn_join(BlockBuilder& block, SinkhornJoin join, const std::string& part) {
  const auto add = [&](const char* role, std::vector<int64_t> shape) {
    const std::string name = strfmt("hc_{}_{}", part, role);
    return block.add_tensor(name, std::move(shape), {.name = name + ".weight", .is_fp32 = true});
  };
  const int64_t streams = block.streams(), logits = (2 + streams) * streams;
  join.projection = add("fn", {logits, streams * block.hidden()});
  join.bias = add("base", {logits});
  join.scales = add("scale", {3});
  block.spec().branches.back().join = join;
}

std::vector<std::pair<std::string, std::string>> sinkhorn_renamings() {
  return {{".hc_attn_", ".attn_hc."}, {".hc_ffn_", ".ffn_hc."}};
}

void describe_streams(ModelConfig& config, const SinkhornJoin& join, const GateBounds& bounds) {
  GgufSpec& gguf = config.gguf;
  gguf.refuse_if(config.streams != 4, "has this family only with hc_mult at 4");
  gguf.set_size("hyper_connection.count", config.streams);
  gguf.set_size("hyper_connection.sinkhorn_iterations", join.iterations);
  gguf.set_number("hyper_connection.epsilon", join.epsilon);
  const auto limit = static_cast<float>(bounds.limit);
  for (const char* key : {"swiglu_clamp_exp", "swiglu_clamp_shexp"})
    gguf.set_list(key, std::vector(config.block_count(), limit), limit);
}

Json streams_config_in(const GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  const Json& limits = keys.at("swiglu_clamp_exp");
  const Json limit = limits.is_array() && !limits.empty() ? limits.front() : limits;
  for (const char* key : {"swiglu_clamp_exp", "swiglu_clamp_shexp"}) {
    if (!limit.is_number() || std::count(keys.at(key).begin(), keys.at(key).end(), limit) < std::ssize(keys.at(key)))
      keys.wrong(key, "one limit for all blocks");
  }
  return {{"hc_mult", keys.size("hyper_connection.count")},
          {"hc_sinkhorn_iters", keys.size("hyper_connection.sinkhorn_iterations")},
          {"hc_eps", keys.number("hyper_connection.epsilon")},
          {"swiglu_limit", limit}};
}

}  // namespace vqround
