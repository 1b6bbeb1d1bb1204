// Qwen3.5 and 3.6, dense or with experts, by themselves or inside their multimodal models. Most blocks have a gated
// delta net in place of attention.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/expert_layout.h"

namespace vqround {
namespace {

/// Whether each block has a delta net, if the last of every `interval` has attention.
std::vector<bool> recurrent_blocks(int64_t blocks, int64_t interval) {
  std::vector<bool> is_recurrent(blocks);
  for (int64_t index = 0; index < blocks; ++index) is_recurrent[index] = (index + 1) % interval != 0;
  return is_recurrent;
}

std::vector<bool> read_recurrent_blocks(const JsonFields& fields, int64_t blocks) {
  const std::vector<bool> usual = recurrent_blocks(blocks, fields.size("full_attention_interval", 4));
  return read_layer_types(fields, blocks, "linear_attention").value_or(usual);
}

/// The sizes alone.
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

void add_delta_net(BlockBuilder& block, DeltaNetSpec net) {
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
  branch.input_norm = block.add_norm("input_layernorm", "attn_norm");
  branch.is_recurrent = true;
}

void add_qwen35_experts(BlockBuilder& block, const LlamaShape& shape, const ExpertShape& sizes) {
  ExpertsSpec experts = add_routed_experts(block, sizes, {.are_usually_stacked = true}, shape.activation);
  experts.shared = add_shared_expert(block, "mlp.shared_expert", "_shexp", shape.intermediate);
  experts.shared_gate = block.add_float_reader("mlp.shared_expert_gate", 1,
                                               {.name = "ffn_gate_inp_shexp", .is_squeezed = true, .is_fp32 = true});
  add_experts_branch(block, std::move(experts), "post_attention_layernorm");
}

std::shared_ptr<const ModelConfig> describe_draft_head(const ModelConfig& model, const NormSpec& norm,
                                                       const std::function<void(BlockBuilder&, bool)>& fill_block) {
  const int64_t hidden = model.hidden;
  ModelConfig draft = start_model("mtp.", model.vocabulary, hidden, hidden);
  draft.naming.other_prefixes = {{"mtp.", "model.mtp."}};
  draft.positions = model.positions;
  draft.ropes = model.ropes;
  draft.tied = true;  // It has no head of its own.
  BlockBuilder block(draft, norm, model.block_count());
  fill_block(block, false);
  draft.embedding = outer_matrix(0, "mtp.fc", block.gguf_name("nextn.eh_proj"), hidden, 2 * hidden);
  for (const auto& [name, gguf] : {std::pair("embedding", "nextn.enorm"), {"hidden", "nextn.hnorm"}})
    block.spec().norms.push_back(named_norm(norm, strfmt("mtp.pre_fc_norm_{}", name), block.gguf_name(gguf), hidden));
  draft.final_norm = named_norm(norm, "mtp.norm", block.gguf_name("nextn.shared_head_norm"), hidden);
  return std::make_shared<const ModelConfig>(std::move(draft));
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
  if (is_recurrent == recurrent_blocks(std::ssize(is_recurrent), interval)) return;
  gguf.set("attention.recurrent_layers", is_recurrent);
  gguf.remark = "this model's layer_types have no fixed interval, which older builds of llama.cpp cannot load";
}

template <bool HasExperts>
ModelConfig read_qwen35_text(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape = read_llama_shape(fields, {.intermediate = 12288,
                                               .kv_heads = HasExperts ? 2 : 4,
                                               .head_size = 256,
                                               .positions = 32768,
                                               .norm = {.epsilon = 1e-6, .gain_offset = 1},
                                               .qk_norm = true,
                                               .has_query_gate = true});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  const DeltaNetSpec net = read_delta_net(fields);
  shape.activation = net.activation;
  const ExpertShape experts = HasExperts ? read_expert_shape(fields, {256, 8, 512}) : ExpertShape();
  if (HasExperts) shape.intermediate = fields.size("shared_expert_intermediate_size", 512);

  ModelConfig config = start_llama_model(shape, prefix, HasExperts ? "qwen35moe" : "qwen35");
  // transformers saves a text model under the names that it had in the multimodal one.
  config.naming.other_prefixes.emplace_back(usual_prefix, "model.language_model.");
  // These are MLX's names.
  config.naming.other_prefixes.emplace_back(usual_prefix, "language_model.model.");
  config.naming.other_prefixes.emplace_back("lm_head.", "language_model.lm_head.");
  Json parameters = rope_parameters(fields);
  if (parameters["partial_rotary_factor"].is_null()) parameters["partial_rotary_factor"] = 0.25;
  const JsonFields rope = fields.of(parameters);
  use_one_rope(config,
               read_rope(rope, {.head_size = shape.head_size, .positions = shape.positions, .takes_partial = true}),
               /*gguf_takes_divisors=*/false);

  const std::vector<bool> is_recurrent = read_recurrent_blocks(fields, shape.blocks);
  const auto fill_block = [&](BlockBuilder& block, bool has_delta_net) {
    has_delta_net ? add_delta_net(block, net)
                  : void(add_attention_branch(block, shape, add_attention_readers(block, shape)));
    HasExperts ? add_qwen35_experts(block, shape, experts)
               : void(add_mlp_branch(block, shape, "post_attention_layernorm"));
    block.spec().norms.back().gguf.name = block.gguf_name("post_attention_norm");
  };
  for (const bool has_delta_net : is_recurrent) {
    BlockBuilder block(config, shape.norm);
    fill_block(block, has_delta_net);
  }
  config.draft_head = describe_draft_head(config, shape.norm, fill_block);

  GgufSpec& gguf = config.gguf;
  gguf.refuse_if(shape.output_bias, "has no attention_bias for Qwen3.5");
  describe_rope_sections(gguf, rope, shape.head_size, {11, 11, 10});
  describe_delta_nets(gguf, net, is_recurrent);
  if (HasExperts) {
    describe_experts(gguf, experts);
    gguf.set_size("expert_shared_feed_forward_length", shape.intermediate);
  }
  return config;
}

template <bool HasExperts>
ModelConfig read_qwen35(const JsonFields& fields, const std::string& /*prefix*/) {
  return read_text_model(fields, read_qwen35_text<HasExperts>, /*usually_tied=*/false);
}

/// Newer converters join the readers of a delta net in pairs.
void follow_joined_readers(const GgufSource& gguf, BlockSpec& block) {
  const auto* net = std::get_if<DeltaNetSpec>(&block.branches.front().mixer);
  if (net == nullptr) return;
  const std::string prefix = strfmt("blk.{}.", block.matrices.front().id.block);
  if (const std::string name = prefix + "attn_qkv_gate"; gguf.has(name + ".weight"))
    block.matrices[net->signals.matrix].gguf.name = block.matrices[net->gate.matrix].gguf.name = name;
  if (const std::string name = prefix + "ssm_beta_alpha.weight"; gguf.has(name))
    block.constants[net->strength].tensor.gguf.name = block.constants[net->step].tensor.gguf.name = name;
}

template <bool HasExperts>
ModelConfig read_qwen35_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = llama_config_in(gguf);
  // The blocks of a draft head come last.
  const int64_t stored = config["num_hidden_layers"];
  const int64_t blocks = stored - keys.size("nextn_predict_layers", 0, 0, stored - 1);
  for (int64_t index = blocks; index < stored; ++index) gguf.ignore(strfmt("blk.{}.", index));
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
  if (HasExperts) {
    config.update(experts_config_in(gguf));
    config["shared_expert_intermediate_size"] = gguf.rows("blk.0.ffn_up_shexp.weight");
  }
  ModelConfig model = read_with_gguf_rope(gguf, config, read_qwen35_text<HasExperts>);
  for (BlockSpec& block : model.blocks) follow_joined_readers(gguf, block);
  return model;
}

}  // namespace

std::vector<Family> qwen35_families() {
  return {{"qwen3_5_text", read_qwen35_text<false>, "qwen35", read_qwen35_gguf<false>},
          {"qwen3_5_moe_text", read_qwen35_text<true>, "qwen35moe", read_qwen35_gguf<true>, true},
          {"qwen3_5", read_qwen35<false>},
          {"qwen3_5_moe", read_qwen35<true>}};
}

}  // namespace vqround
