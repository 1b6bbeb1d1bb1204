#include "model/families/shared/delta_layout.h"

#include <nlohmann/json.hpp>

#include "base/strings.h"

namespace vqround {
namespace {

DeltaNetSpec read_delta_net(const JsonFields& fields) {
  const DeltaNetSpec net = {.key_heads = fields.size("linear_num_key_heads", 16, 1, 4096),
                            .value_heads = fields.size("linear_num_value_heads", 32, 1, 4096),
                            .key_size = fields.size("linear_key_head_dim", 128, 1, 4096),
                            .value_size = fields.size("linear_value_head_dim", 128, 1, 4096),
                            .taps = fields.size("linear_conv_kernel_dim", 4, 1, 64),
                            .activation = read_activation(fields, "hidden_act", "silu")};
  if (net.value_heads % net.key_heads != 0) fields.wrong("linear_num_value_heads", "a multiple of the key heads");
  return net;
}

void describe_delta_nets(GgufSpec& gguf, const DeltaNetSpec& net, const std::vector<bool>& is_recurrent) {
  gguf.refuse_if(net.activation != Activation::silu, "would use silu in place of its hidden_act");
  gguf.refuse_if(net.key_size != net.value_size, "needs linear_key_head_dim and linear_value_head_dim to be equal");
  gguf.set_size("ssm.conv_kernel", net.taps);
  gguf.set_size("ssm.state_size", net.key_size);
  gguf.set_size("ssm.group_count", net.key_heads);
  gguf.set_size("ssm.time_step_rank", net.value_heads);
  gguf.set_size("ssm.inner_size", net.value_heads * net.value_size);
  const int64_t interval = std::ranges::find(is_recurrent, false) - is_recurrent.begin() + 1;
  gguf.set_size("full_attention_interval", interval);
  if (is_recurrent == periodic_blocks(std::ssize(is_recurrent), interval)) return;
  gguf.set_list("attention.recurrent_layers", is_recurrent, false);
  gguf.remark = "this model's layer_types have no fixed interval, which older builds of llama.cpp cannot load";
}

}  // namespace

DeltaShape read_delta_shape(const JsonFields& fields, int64_t usual_kv_heads,
                            std::optional<ExpertShape> usual_experts) {
  LlamaShape outer = read_llama_shape(fields, {.intermediate = 12288,
                                               .kv_heads = usual_kv_heads,
                                               .head_size = 256,
                                               .positions = 32768,
                                               .norm = {.epsilon = 1e-6, .gain_offset = 1},
                                               .qk_norm = true,
                                               .has_query_gate = true});
  outer.qkv_bias = outer.output_bias = fields.flag("attention_bias", false);
  const DeltaNetSpec net = read_delta_net(fields);
  outer.activation = net.activation;
  if (usual_experts) {
    usual_experts = read_expert_shape(fields, *usual_experts);
    outer.intermediate = fields.size("shared_expert_intermediate_size", 512);
  }
  const std::vector<bool> usual = periodic_blocks(outer.blocks, fields.size("full_attention_interval", 4));
  return {outer, net, usual_experts, read_layer_types(fields, outer.blocks, "linear_attention").value_or(usual)};
}

ModelConfig start_delta_model(const JsonFields& fields, const std::string& prefix, const DeltaShape& shape,
                              const char* gguf_architecture, double usual_share) {
  const LlamaShape& outer = shape.outer;
  ModelConfig config = start_llama_model(outer, prefix, gguf_architecture);
  // transformers saves a text model under the names that it had in the multimodal one.
  config.naming.other_prefixes.emplace_back(usual_prefix, "model.language_model.");
  // These are MLX's names.
  config.naming.other_prefixes.emplace_back(usual_prefix, "language_model.model.");
  config.naming.other_prefixes.emplace_back("lm_head.", "language_model.lm_head.");
  Json parameters = rope_parameters(fields);
  if (parameters["partial_rotary_factor"].is_null()) parameters["partial_rotary_factor"] = usual_share;
  const JsonFields rope = fields.of(parameters);
  use_one_rope(config,
               read_rope(rope, {.head_size = outer.head_size, .positions = outer.positions, .takes_partial = true}),
               /*gguf_takes_divisors=*/false);

  GgufSpec& gguf = config.gguf;
  gguf.refuse_if(outer.output_bias, "has no attention_bias for this family");
  describe_rope_sections(gguf, rope, outer.head_size, {11, 11, 10});
  describe_delta_nets(gguf, shape.net, shape.is_recurrent);
  if (shape.experts) {
    describe_experts(gguf, *shape.experts);
    gguf.set_size("expert_shared_feed_forward_length", outer.intermediate);
  }
  return config;
}

void add_delta_net(BlockBuilder& block, DeltaNetSpec net, std::string_view norm_module) {
  const int64_t heads = net.value_heads;
  const int64_t keys = net.key_heads * net.key_size;
  const int64_t values = heads * net.value_size;
  const int64_t tiled = net.key_heads == 1 || net.key_heads == heads ? 0 : net.key_heads;
  const HeadTiling of_heads = {tiled}, of_values = {tiled, 0, net.value_size},
                   of_signals = {tiled, 2 * keys, net.value_size};
  std::vector<MatrixSpec>& matrices = block.spec().matrices;

  net.signals = block.add_reader("linear_attn.in_proj_qkv", "attn_qkv", 2 * keys + values, false);
  matrices.back().gguf.tiled_rows = of_signals;
  net.gate = block.add_reader("linear_attn.in_proj_z", "attn_gate", values, false);
  matrices.back().gguf.tiled_rows = of_values;
  net.strength = block.add_float_reader("linear_attn.in_proj_b", heads, {.name = "ssm_beta", .tiled_rows = of_heads});
  net.step = block.add_float_reader("linear_attn.in_proj_a", heads, {.name = "ssm_alpha", .tiled_rows = of_heads});
  net.step_bias = block.add_tensor("linear_attn.dt_bias", {heads}, {.name = "ssm_dt.bias", .tiled_rows = of_heads});
  net.log_rate = block.add_tensor("linear_attn.A_log", {heads},
                                  {.name = "ssm_a", .factor = -1, .tiled_rows = of_heads, .is_exponential = true});
  net.convolution =
      block.add_tensor("linear_attn.conv1d.weight", {net.signals.size, 1, net.taps},
                       {.name = "ssm_conv1d.weight", .tiled_rows = of_signals, .is_squeezed = true, .is_fp32 = true});
  net.norm = block.add_norm("linear_attn.norm", "ssm_norm", net.value_size);
  NormSpec& norm = block.spec().norms.back();
  norm.gain_offset = norm.gguf.offset = 0;  // Unlike the model's other norms.

  BranchSpec& branch = block.add_branch(net, "linear_attn.out_proj", "ssm_out", values, false);
  matrices.back().gguf.tiled_columns = of_values;
  with_input_norm(block, branch, norm_module, "attn_norm");
}

void add_qwen_feed_forward(BlockBuilder& block, const DeltaShape& shape, std::string_view norm_module) {
  const LlamaShape& outer = shape.outer;
  if (shape.experts) {
    ExpertsSpec experts = add_routed_experts(block, *shape.experts, {.are_usually_stacked = true}, outer.activation);
    experts.shared = add_shared_expert(block, "mlp.shared_expert", "_shexp", outer.intermediate);
    experts.shared_gate = block.add_float_reader("mlp.shared_expert_gate", 1,
                                                 {.name = "ffn_gate_inp_shexp", .is_squeezed = true, .is_fp32 = true});
    add_experts_branch(block, std::move(experts), "");
  } else {
    add_mlp_branch(block, outer, "");
  }
  with_input_norm(block, block.spec().branches.back(), norm_module, "post_attention_norm");
}

Json delta_config_in(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = llama_config_in(gguf);
  const int64_t stored = config["num_hidden_layers"], blocks = gguf.blocks_without_draft();
  config.update({{"num_hidden_layers", blocks},
                 {"partial_rotary_factor", 1},
                 {"full_attention_interval", keys.size("full_attention_interval", 4)},
                 {"linear_conv_kernel_dim", keys.size("ssm.conv_kernel")},
                 {"linear_key_head_dim", keys.size("ssm.state_size")},
                 {"linear_value_head_dim", keys.size("ssm.state_size")},
                 {"linear_num_key_heads", keys.size("ssm.group_count")},
                 {"linear_num_value_heads", keys.size("ssm.time_step_rank")}});
  if (constexpr const char* key = "attention.recurrent_layers"; keys.has(key)) {
    const Json& flags = keys.at(key);
    if (!flags.is_array() || std::ssize(flags) != stored) keys.wrong(key, "a list with a flag for each block");
    for (int64_t index = 0; index < blocks; ++index)
      config["layer_types"].push_back(flags[index] == true || flags[index] == 1 ? "linear_attention"
                                                                                : "full_attention");
  }
  if (keys.size("expert_count", 0, 0) > 0) {
    config.update(experts_config_in(gguf));
    config["shared_expert_intermediate_size"] = gguf.rows("blk.0.ffn_up_shexp.weight");
  }
  return config;
}

void follow_joined_readers(const GgufSource& gguf, ModelConfig& model) {
  for (int64_t index = 0; BlockSpec& block : model.blocks) {
    const std::string prefix = strfmt("blk.{}.", index++);
    const auto* net = block.find<DeltaNetSpec>();
    if (net == nullptr) continue;
    if (const std::string name = prefix + "attn_qkv_gate"; gguf.has(name + ".weight"))
      block.matrices[net->signals.matrix].gguf.name = block.matrices[net->gate.matrix].gguf.name = name;
    if (const std::string name = prefix + "ssm_beta_alpha.weight"; gguf.has(name))
      block.constants[net->strength].tensor.gguf.name = block.constants[net->step].tensor.gguf.name = name;
  }
}

}  // namespace vqround
