// Nemotron-H and Nemotron 3. Each block is one branch: Mamba-2, attention without a rope, or an MLP or experts without
// a gate.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/deepseek_layout.h"
#include "model/families/shared/draft_layout.h"

namespace vqround {
namespace {

/// The letters of hybrid_override_pattern.
constexpr char mamba_block = 'M', attention_block = '*', mlp_block = '-', experts_block = 'E';

struct NemotronShape {
  std::string kinds;  ///< A letter for each block.
  LlamaShape outer;
  MambaSpec mamba = {};  ///< Its sizes alone.
  bool has_mamba_biases = false, has_convolution_bias = true;
  std::optional<RoutedShape> routed = {};
  int64_t shared_intermediate = 0;
};

std::string read_block_kinds(const JsonFields& fields) {
  static const std::map<Json, char> letters = {
      {"linear_attention", mamba_block}, {"mamba", mamba_block}, {"full_attention", attention_block},
      {"attention", attention_block},    {"mlp", mlp_block},     {"moe", experts_block}};
  const char* key = fields.has("layers_block_type") ? "layers_block_type"
                    : fields.has("layer_types")     ? "layer_types"
                                                    : "hybrid_override_pattern";
  std::string kinds = fields.at(key).is_array() ? "" : fields.text(key);
  if (fields.at(key).is_array()) {
    for (const Json& name : fields.at(key)) kinds += letters.contains(name) ? letters.at(name) : '?';
  }
  if (kinds.empty() || kinds.find_first_not_of("M*-E") != std::string::npos)
    fields.wrong(key, "a kind for each layer: Mamba, attention, an MLP or experts");
  return kinds;
}

MambaSpec read_mamba(const JsonFields& fields) {
  const MambaSpec mamba = {.heads = fields.size("mamba_num_heads", 128, 1, 4096),
                           .head_size = fields.size("mamba_head_dim", 64, 1, 4096),
                           .groups = fields.size("mamba_n_groups", fields.size("n_groups", 8), 1, 4096),
                           .key_size = fields.size("ssm_state_size", 128, 1, 4096),
                           .taps = fields.size("mamba_d_conv", fields.size("conv_kernel", 4, 1, 64), 1, 64),
                           .activation = read_activation(fields, "mamba_hidden_act", "silu")};
  if (mamba.heads % mamba.groups != 0) fields.wrong("n_groups", "a divisor of mamba_num_heads");
  // JSON has no infinity, so the upper limit is anything but a small number.
  const Json& limits = fields.at("time_step_limit");
  if (!limits.is_null() &&
      (!limits.is_array() || limits.size() != 2 || limits[0] != 0 || (limits[1].is_number() && limits[1] < 1e9)))
    fields.wrong("time_step_limit", "0 and infinity");
  return mamba;
}

NemotronShape read_nemotron_shape(const JsonFields& fields) {
  const std::string kinds = read_block_kinds(fields);
  Json json = fields.json();
  json.update({{"num_hidden_layers", kinds.size()}, {"rms_norm_eps", fields.number("layer_norm_epsilon", 1e-5)}});
  const LlamaShape usual = {.intermediate = 21504,
                            .kv_heads = 8,
                            .head_size = 128,
                            .positions = 4096,
                            .gguf_pairs_neighbours = true,
                            .attention_module = "mixer",
                            .attention_norm = "norm"};
  NemotronShape shape = {kinds, read_llama_shape(fields.of(json), usual), read_mamba(fields),
                         fields.flag("use_bias", false),
                         fields.flag("mamba_conv_bias", fields.flag("use_conv_bias", true))};
  shape.outer.activation = read_activation(fields, "mlp_hidden_act", "relu2");
  shape.outer.mlp_bias = fields.flag("mlp_bias", false);
  if (kinds.find(experts_block) == std::string::npos) return shape;
  fields.one_of("mlp_bias", {nullptr, false});
  shape.routed = read_routed_shape(fields, {.sizes = {8, 2, 7688}}, shape.outer.blocks);
  shape.routed->sizes.width = fields.size("moe_latent_size", 0, 0, 1 << 20);
  shape.shared_intermediate = fields.size("moe_shared_expert_intermediate_size", 7688);
  return shape;
}

void add_mamba(BlockBuilder& block, const NemotronShape& shape) {
  MambaSpec mamba = shape.mamba;
  const int64_t heads = mamba.heads, values = heads * mamba.head_size,
                signals = values + 2 * mamba.groups * mamba.key_size;
  const int64_t reader =
      block.add_reader("mixer.in_proj", "ssm_in", values + signals + heads, shape.has_mamba_biases).matrix;
  mamba.gate = {reader, 0, values};
  mamba.signals = {reader, values, signals};
  mamba.step = {reader, values + signals, heads};
  mamba.convolution = block.add_tensor("mixer.conv1d.weight", {signals, 1, mamba.taps},
                                       {.name = "ssm_conv1d.weight", .is_squeezed = true, .is_fp32 = true});
  if (shape.has_convolution_bias)
    mamba.convolution_bias = block.add_tensor("mixer.conv1d.bias", {signals}, {"ssm_conv1d.bias"});
  mamba.step_bias = block.add_tensor("mixer.dt_bias", {heads}, {"ssm_dt.bias"});
  mamba.log_rate = block.add_tensor("mixer.A_log", {heads},
                                    {.name = "ssm_a", .factor = -1, .is_exponential = true, .shape = {heads, 1}});
  mamba.skip = block.add_tensor("mixer.D", {heads}, {.name = "ssm_d", .shape = {heads, 1}});
  mamba.norm = block.add_norm("mixer.norm", "ssm_norm", values);
  block.spec().norms.back().groups = mamba.groups;
  block.spec().norms.back().gguf.shape = {mamba.groups, values / mamba.groups};
  with_input_norm(block, block.add_branch(mamba, "mixer.out_proj", "ssm_out", values, shape.has_mamba_biases), "norm",
                  "attn_norm");
}

void add_unrotated_attention(BlockBuilder& block, const LlamaShape& shape) {
  AttentionSpec attention = add_attention_readers(block, shape);
  attention.rope.reset();
  add_attention_branch(block, shape, attention);
}

void add_gateless_mlp(BlockBuilder& block, const LlamaShape& shape) {
  const MlpSpec mlp = {
      shape.activation, {}, block.add_reader("mixer.up_proj", "ffn_up", shape.intermediate, shape.mlp_bias)};
  with_input_norm(block, block.add_branch(mlp, "mixer.down_proj", "ffn_down", shape.intermediate, shape.mlp_bias),
                  "norm", "attn_norm");
}

/// The names of its modules start with `within`.
void add_gateless_experts(BlockBuilder& block, const NemotronShape& shape, const std::string& within,
                          const char* gguf_norm) {
  const std::string mixer = within + "mixer.";
  const ExpertNames names = {.experts = mixer + "experts",
                             .router = mixer + "gate",
                             .gate = "",
                             .mlx_experts = mixer + "switch_mlp",
                             .mlx_up = "fc1",
                             .mlx_down = "fc2"};
  ExpertsSpec experts = add_biased_experts(block, shape.routed.value(), names, shape.outer.activation);
  experts.shared = add_shared_expert(block, mixer + "shared_experts", "_shexp", shape.shared_intermediate, names);
  if (const int64_t width = shape.routed->sizes.width; width > 0) {
    experts.latent = {
        block.add_float_reader(mixer + "fc1_latent_proj", width, {.name = "ffn_latent_down", .takes_8_bits = true}),
        block.add_float_matrix(mixer + "fc2_latent_proj", block.hidden(), width,
                               {.name = "ffn_latent_up", .takes_8_bits = true})};
  }
  add_experts_branch(block, std::move(experts), within + "norm", gguf_norm);
}

/// It is stored as two layers, one with attention and one with experts. To llama.cpp they are one block.
std::shared_ptr<const ModelConfig> describe_nemotron_draft(const ModelConfig& model, const NemotronShape& shape) {
  const std::string first = "mtp.layers.0.", second = "mtp.layers.1.";
  ModelConfig draft = describe_draft_head(
      model, shape.outer.norm, {first + "eh_proj", first + "enorm", first + "hnorm", second + "final_layernorm"},
      [&](BlockBuilder& block) {
        add_unrotated_attention(block, shape.outer);
        add_gateless_experts(block, shape, "second.", "post_attention_norm");
      });
  draft.naming.other_prefixes.emplace_back(first + "second.", second);
  return std::make_shared<const ModelConfig>(std::move(draft));
}

void describe_nemotron(GgufSpec& gguf, const NemotronShape& shape) {
  const LlamaShape& outer = shape.outer;
  const MambaSpec& mamba = shape.mamba;
  // llama.cpp tells the kinds of block apart by which of these two is zero.
  const auto heads = static_cast<int32_t>(outer.kv_heads);
  const auto width = static_cast<int32_t>(shape.routed ? shape.routed->sizes.intermediate : outer.intermediate);
  std::vector<int32_t> kv_heads, widths;
  for (const char kind : shape.kinds) {
    kv_heads.push_back(kind == attention_block ? heads : 0);
    widths.push_back(kind == mlp_block || kind == experts_block ? width : 0);
  }
  gguf.set_list("attention.head_count_kv", kv_heads, heads);
  gguf.set_list("feed_forward_length", widths, width);
  gguf.set_number("attention.layer_norm_epsilon", outer.norm.epsilon);
  gguf.set("rope.scaling.finetuned", false);
  gguf.set_size("ssm.conv_kernel", mamba.taps);
  gguf.set_size("ssm.state_size", mamba.key_size);
  gguf.set_size("ssm.group_count", mamba.groups);
  gguf.set_size("ssm.inner_size", mamba.heads * mamba.head_size);
  gguf.set_size("ssm.time_step_rank", mamba.heads);
  gguf.refuse_if(shape.has_mamba_biases, "has no use_bias for Mamba");
  gguf.refuse_if(outer.activation != Activation::relu_squared || mamba.activation != Activation::silu,
                 "would use this family's usual activations");
  if (!shape.routed) return;
  gguf.refuse_if(shape.kinds.find(mlp_block) != std::string::npos, "has no MLP beside this family's experts");
  describe_routing(gguf, *shape.routed);
  gguf.set_size("expert_shared_feed_forward_length", shape.shared_intermediate);
  if (shape.routed->sizes.width > 0) gguf.set_size("moe_latent_size", shape.routed->sizes.width);
}

ModelConfig read_nemotron(const JsonFields& fields, const std::string& /*prefix*/) {
  const NemotronShape shape = read_nemotron_shape(fields);
  ModelConfig config = start_llama_model(shape.outer, "backbone.", shape.routed ? "nemotron_h_moe" : "nemotron_h");
  config.embedding.name = "backbone.embeddings";
  config.final_norm = named_norm(shape.outer.norm, "backbone.norm_f", "output_norm", config.hidden);
  config.naming.renamings = {{"^backbone.", "^model."}};
  for (const char kind : shape.kinds) {
    BlockBuilder block(config, shape.outer.norm);
    if (kind == mamba_block) add_mamba(block, shape);
    if (kind == attention_block) add_unrotated_attention(block, shape.outer);
    if (kind == mlp_block) add_gateless_mlp(block, shape.outer);
    if (kind == experts_block) add_gateless_experts(block, shape, "", "attn_norm");
  }
  if (shape.routed) config.draft_head = describe_nemotron_draft(config, shape);
  describe_nemotron(config.gguf, shape);
  return config;
}

template <bool HasExperts>
ModelConfig read_nemotron_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = HasExperts ? routed_config_in(gguf) : llama_config_in(gguf);
  const int64_t heads = keys.size("ssm.time_step_rank"), blocks = config["num_hidden_layers"];
  config.update({{"layer_norm_epsilon", config["rms_norm_eps"]},
                 {"mamba_num_heads", heads},
                 {"mamba_head_dim", keys.size("ssm.inner_size") / heads},
                 {"n_groups", keys.size("ssm.group_count")},
                 {"ssm_state_size", keys.size("ssm.state_size")},
                 {"conv_kernel", keys.size("ssm.conv_kernel")},
                 {"moe_latent_size", keys.at("moe_latent_size")},
                 {"moe_shared_expert_intermediate_size", keys.at("expert_shared_feed_forward_length")},
                 {"num_key_value_heads", nullptr},
                 {"intermediate_size", nullptr}});
  std::string kinds;
  for (int64_t index = 0; index < blocks; ++index) {
    const int64_t kv_heads = gguf.block_size("attention.head_count_kv", index),
                  width = gguf.block_size("feed_forward_length", index);
    kinds += width > 0 ? (HasExperts ? experts_block : mlp_block) : kv_heads > 0 ? attention_block : mamba_block;
    if (kinds.back() == attention_block) config["num_key_value_heads"] = kv_heads;
    if (kinds.back() == mlp_block) config["intermediate_size"] = width;
    if (kinds.back() == mamba_block) config["use_conv_bias"] = gguf.has(strfmt("blk.{}.ssm_conv1d.bias", index));
  }
  config["hybrid_override_pattern"] = kinds;
  return read_nemotron(keys.of(config), "");
}

}  // namespace

std::vector<Family> nemotron_families() {
  return {{"nemotron_h", read_nemotron, "nemotron_h", read_nemotron_gguf<false>},
          {"nemotron_h", read_nemotron, "nemotron_h_moe", read_nemotron_gguf<true>, true}};
}

}  // namespace vqround
