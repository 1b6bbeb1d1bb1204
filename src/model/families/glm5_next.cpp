// GLM-5 Next: several streams, delta nets with a decay for each channel, and sparse latent attention without a rope.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/draft_layout.h"
#include "model/families/shared/latent_layout.h"
#include "model/families/shared/sinkhorn_layout.h"

namespace vqround {
namespace {

/// The sizes alone. The published config has them in an object of their own.
ChannelDeltaNetSpec read_channel_net(const JsonFields& fields, Activation activation) {
  const JsonFields own = fields.within("linear_attn_config");
  ChannelDeltaNetSpec net = {
      .heads = own.size("num_heads", fields.size("linear_num_heads", 64, 1, 4096), 1, 4096),
      .head_size = own.size("head_dim", fields.size("linear_head_dim", 128, 1, 4096), 1, 4096),
      .taps = own.size("short_conv_kernel_size", fields.size("linear_conv_kernel_dim", 4, 1, 64), 1, 64),
      .activation = activation};
  Json bound = fields.json().value("linear_lower_bound", Json(-5));
  if (fields.has("linear_attn_config")) bound = own.json().value("gate_lower_bound", bound);
  if (bound.is_null() && fields.has("linear_attn_config") && own.flag("safe_gate", true)) bound = -5;
  if (!bound.is_null() && !(bound.is_number() && bound < 0)) fields.wrong("linear_lower_bound", "a negative number");
  net.least_log_decay = bound.is_null() ? 0 : bound.get<double>();
  return net;
}

void add_channel_net(BlockBuilder& block, ChannelDeltaNetSpec net) {
  const int64_t size = net.head_size, width = net.heads * size;
  for (size_t i = 0; const char* letter : {"q", "k", "v"}) {
    net.signals[i] = block.add_reader(strfmt("self_attn.{}_proj", letter), strfmt("attn_{}", letter), width, false);
    net.convolutions[i++] = block.add_tensor(strfmt("self_attn.{}_conv1d.weight", letter), {width, 1, net.taps},
                                             {.name = strfmt("ssm_conv1d_{}.weight", letter), .is_fp32 = true});
  }
  net.strength = block.add_float_reader("self_attn.b_proj", net.heads, {"ssm_beta"});
  net.step_down = block.add_float_reader("self_attn.f_a_proj", size, {"ssm_f_a"});
  net.step_up = block.add_float_matrix("self_attn.f_b_proj", width, size, {"ssm_f_b"});
  net.gate_down = block.add_float_reader("self_attn.g_a_proj", size, {"ssm_g_a"});
  net.gate_up = block.add_float_matrix("self_attn.g_b_proj", width, size, {"ssm_g_b"});
  net.step_bias = block.add_tensor("self_attn.dt_bias", {width}, {"ssm_dt.bias"});
  net.log_rate =
      block.add_tensor("self_attn.A_log", {net.heads}, {.name = "ssm_a", .factor = -1, .is_exponential = true});
  net.norm = block.add_norm("self_attn.o_norm", "ssm_norm", size);
  with_input_norm(block, block.add_branch(net, "self_attn.o_proj", "attn_output", width, false), "input_layernorm",
                  "attn_norm");
}

void describe_channel_nets(GgufSpec& gguf, const ChannelDeltaNetSpec& net, const std::vector<bool>& is_recurrent) {
  std::vector<int32_t> kv_heads;
  kv_heads.reserve(is_recurrent.size());
  for (const bool has_net : is_recurrent) kv_heads.push_back(has_net ? 0 : 1);
  gguf.set_list("attention.head_count_kv", kv_heads, 1);
  gguf.set_size("ssm.conv_kernel", net.taps);
  gguf.set_size("kda.head_dim", net.head_size);
  if (net.least_log_decay < 0) gguf.set_number("kda.gate_lower_bound", net.least_log_decay);
}

ModelConfig read_glm5_next_text(const JsonFields& fields, const std::string& prefix) {
  const LlamaShape outer = read_outer_shape(fields, {.positions = 1 << 20, .norm = {NormKind::rms, 1e-5}});
  RoutedShape routed =
      read_routed_shape(fields, {{288, 8, 2048}, {.scoring = Scoring::sigmoid, .scale = 2.5}, 1, 3}, outer.blocks);
  routed.bounds.limit = fields.number("swiglu_limit", 10);
  LatentShape latent = read_latent_shape(fields, {1536, 512, 256, 0, 256, outer.norm.epsilon});
  fields.one_of("hidden_act", {nullptr, "silu"});
  fields.one_of("index_kpool_always_select_tail", {nullptr, true});
  const ChannelDeltaNetSpec net = read_channel_net(fields, outer.activation);
  const std::vector<bool> is_recurrent =
      read_layer_types(fields, outer.blocks, "linear_attention").value_or(periodic_blocks(outer.blocks, 4));

  ModelConfig config = start_llama_model(outer, prefix, "glm5-next");
  const SinkhornJoin join = read_streams(fields, outer.norm, config);
  const int64_t group_size = fields.size("index_kpool", 16, 2, 4096);
  read_indexer(fields, outer.blocks, group_size, latent, config);
  const int64_t first_attention = std::ranges::find(is_recurrent, false) - is_recurrent.begin();
  if (first_attention < outer.blocks && !latent.has_indexer[first_attention])
    fields.wrong("indexer_types", "a pattern in which the first block of attention has an indexer");
  config.final_join = MeanJoin();
  config.loader_takes_packed = false;  // It fails to join the three convolutions of a delta net.
  config.naming.renamings = sinkhorn_renamings();
  for (const char* part : {"f_a_proj.", "f_b_proj.", "dt_bias.", "A_log."})
    config.naming.renamings.emplace_back(strfmt(".self_attn.{}", part), strfmt(".self_attn.forget_gate.{}", part));
  for (int64_t index = 0; index < outer.blocks; ++index) {
    BlockBuilder block(config, outer.norm);
    is_recurrent[index] ? add_channel_net(block, net) : void(add_latent_attention(block, outer, latent, index));
    add_sinkhorn_join(block, join, "attn");
    add_feed_forward(block, outer, routed, routed.is_routed[index]);
    add_sinkhorn_join(block, join, "ffn");
  }
  config.draft_head = draft_head_as_block(config, outer.norm, [&](BlockBuilder& block) {
    add_latent_attention(block, outer, latent, outer.blocks);
    add_feed_forward(block, outer, routed, true);
  });

  GgufSpec& gguf = config.gguf;
  describe_routing(gguf, routed);
  describe_dense_blocks(gguf, routed);
  describe_latent_attention(gguf, latent);
  describe_streams(config, join, routed.bounds);
  describe_channel_nets(gguf, net, is_recurrent);
  gguf.set_size("attention.indexer.kpool", group_size);
  gguf.set("attention.indexer.kpool_select_tail", true);
  gguf.set_number("attention.layer_norm_epsilon", 1e-6);
  gguf.refuse_if(net.heads != outer.heads, "needs as many heads in this family's delta nets as in its attention");
  return config;
}

ModelConfig read_glm5_next(const JsonFields& fields, const std::string& /*prefix*/) {
  return read_text_model(fields, read_glm5_next_text, /*usually_tied=*/false);
}

ModelConfig read_glm5_next_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  keys.one_of("expert_gating_func", {nullptr, 2});
  Json config = latent_config_in(gguf);
  config.update(streams_config_in(gguf));
  config.update({{"linear_num_heads", config["num_attention_heads"]},
                 {"linear_head_dim", keys.size("kda.head_dim")},
                 {"linear_conv_kernel_dim", keys.size("ssm.conv_kernel")},
                 {"linear_lower_bound", keys.at("kda.gate_lower_bound")},
                 {"index_kpool", keys.size("attention.indexer.kpool")},
                 {"index_kpool_always_select_tail", keys.flag("attention.indexer.kpool_select_tail", true)}});
  for (int64_t index = 0; index < config["num_hidden_layers"]; ++index)
    config["layer_types"].push_back(gguf.has(strfmt("blk.{}.ssm_a", index)) ? "linear_attention" : "full_attention");
  return read_glm5_next_text(keys.of(config), usual_prefix);
}

}  // namespace

std::vector<Family> glm5_next_families() {
  return {{"glm5_next", read_glm5_next, "glm5-next", read_glm5_next_gguf, true}};
}

}  // namespace vqround
