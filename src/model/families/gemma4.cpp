// Gemma 4, dense or with experts, by itself or inside its multimodal models.

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/families/shared/expert_layout.h"
#include "model/families/shared/gemma_layout.h"
#include "model/spec/layout.h"

namespace vqround {
namespace {

/// What Gemma 4 adds to Gemma 3.
struct Gemma4Shape {
  LlamaShape local, global;    ///< Global blocks have larger heads, and may have fewer of them for keys.
  std::vector<bool> is_local;  ///< For each block.
  int64_t window = 0;
  bool global_keys_are_values = false;
  /// The blocks from this one on have no keys or values, and attend to those of the last earlier block of their kind.
  int64_t first_sharing = 0;
  bool sharing_doubles_mlp = false;
  int64_t block_embedding = 0;  ///< The width of the embedding that each block has for itself; 0 if none has one.
  std::optional<ExpertShape> experts;

  /// The block whose keys and values the sharing blocks of one kind read; -1 if there is none.
  int64_t source_of(bool of_local) const {
    int64_t index = first_sharing - 1;
    while (index >= 0 && is_local[index] != of_local) --index;
    return index;
  }
};

/// transformers writes the global blocks' sizes under the number of each, and Google's files give them once.
LlamaShape read_global_shape(const JsonFields& fields, const Gemma4Shape& shape) {
  LlamaShape global = shape.local;
  if (!fields.has("per_layer_config")) {
    global.head_size = fields.size("global_head_dim", 512, 2, 4096);
    if (shape.global_keys_are_values) global.kv_heads = fields.size("num_global_key_value_heads", global.kv_heads);
    return global;
  }
  const JsonFields all = fields.within("per_layer_config");
  int64_t listed = 0;
  for (const auto& [number, sizes] : all.json().items()) {
    const int64_t index = std::strtoll(number.c_str(), nullptr, 10);
    const bool is_global = index >= 0 && index < shape.local.blocks && !shape.is_local[index];
    const JsonFields block = all.within(number);
    const bool has_only_heads = std::ssize(sizes) == int{block.has("head_dim")} + int{block.has("num_key_value_heads")};
    if (is_global && has_only_heads && sizes == all.json().front()) ++listed;
    global.head_size = block.size("head_dim", global.head_size, 2, 4096);
    global.kv_heads = block.size("num_key_value_heads", global.kv_heads);
  }
  if (!all.json().empty() &&
      (listed != std::ssize(all.json()) || listed != std::ranges::count(shape.is_local, false))) {
    fields.wrong("per_layer_config", "one head_dim and num_key_value_heads for all layers with full attention");
  }
  return global;
}

Gemma4Shape read_gemma4_shape(const JsonFields& fields) {
  Gemma4Shape shape;
  if (fields.flag("enable_moe_block", false)) shape.experts = read_expert_shape(fields, {}, "top_k_experts");
  shape.local = read_gemma_shape(fields, 262144, 30);
  const int64_t blocks = shape.local.blocks;
  shape.is_local = read_layer_types(fields, blocks).value_or(periodic_blocks(blocks, usual_period));
  shape.is_local.back() = false;
  shape.window = fields.size("sliding_window", 512);
  shape.global_keys_are_values = fields.flag("attention_k_eq_v", false);
  shape.global = read_global_shape(fields, shape);
  check_heads(fields, shape.global);
  shape.first_sharing = blocks - fields.size("num_kv_shared_layers", 0, 0, blocks);
  for (int64_t index = shape.first_sharing; index < blocks; ++index) {
    if (shape.source_of(shape.is_local[index]) < 0)
      fields.wrong("num_kv_shared_layers", "few enough to leave keys to share");
  }
  shape.sharing_doubles_mlp = fields.flag("use_double_wide_mlp", false);
  shape.block_embedding =
      fields.size("hidden_size_per_layer_input", fields.is_null("hidden_size_per_layer_input") ? 0 : 256, 0, 1 << 16);
  if (shape.block_embedding > 0 && fields.size("vocab_size_per_layer_input", 262144) != shape.local.vocabulary) {
    fields.wrong("vocab_size_per_layer_input", "the same as vocab_size");
  }
  return shape;
}

AttentionSpec add_gemma4_readers(BlockBuilder& block, const LlamaShape& shape, bool has_keys, bool keys_are_values) {
  AttentionSpec attention = {
      .heads = shape.heads, .kv_heads = shape.kv_heads, .head_size = shape.head_size, .scale = 1};
  attention.query = block.add_reader("self_attn.q_proj", "attn_q", shape.heads * shape.head_size, shape.qkv_bias);
  attention.query_norm = block.add_norm("self_attn.q_norm", "attn_q_norm", shape.head_size);
  if (!has_keys) return attention;
  const int64_t keys = shape.kv_heads * shape.head_size;
  attention.key = block.add_reader("self_attn.k_proj", "attn_k", keys, shape.qkv_bias);
  attention.value =
      keys_are_values ? attention.key : block.add_reader("self_attn.v_proj", "attn_v", keys, shape.qkv_bias);
  attention.key_norm = block.add_norm("self_attn.k_norm", "attn_k_norm", shape.head_size);
  attention.value_norm = block.add_norm("self_attn.v_norm", "", shape.head_size);
  block.spec().norms.back().has_weights = false;
  return attention;
}

/// The third branch of the small models. All blocks' projections are stored as one tensor.
void add_token_gate(BlockBuilder& block, const LlamaShape& shape, int64_t width, int64_t index,
                    const std::string& prefix) {
  const TensorSpec projection = {prefix + "per_layer_model_projection.weight",
                                 {shape.blocks * width, shape.hidden},
                                 {},
                                 {"per_layer_model_proj.weight"},
                                 true};
  std::vector<NormSpec>& norms = block.spec().norms;
  norms.push_back(named_norm(shape.norm, prefix + "per_layer_projection_norm", "per_layer_proj_norm", width));
  const TokenGateSpec gate = {shape.activation, block.add_reader("per_layer_input_gate", "inp_gate", width, false),
                              index * width, block.add_constant({projection, 0, index * width, width}),
                              std::ssize(norms) - 1};
  block.add_branch(gate, "per_layer_projection", "proj", width, false).output_norm =
      block.add_norm("post_per_layer_input_norm", "post_norm");
}

/// Adds attention over the readers so far, and experts beside the MLP, which counts as their shared one.
void add_routed_branches(BlockBuilder& block, const LlamaShape& shape, const AttentionSpec& attention,
                         const ExpertShape& sizes) {
  add_attention_branch(block, shape, attention).output_norm =
      block.add_norm("post_attention_layernorm", "post_attention_norm");
  ExpertsSpec experts = add_routed_experts(
      block, sizes,
      {.experts = "experts", .router = "router.proj", .are_usually_stacked = true, .mlx_experts = "experts.switch_glu"},
      shape.activation);
  experts.shared = add_shared_expert(block, "mlp", "", shape.intermediate);
  experts.own_norms = {
      .routed_input = block.add_norm("pre_feedforward_layernorm_2", "pre_ffw_norm_2"),
      .routed_output = block.add_norm("post_feedforward_layernorm_2", "post_ffw_norm_2"),
      .shared_output = block.add_norm("post_feedforward_layernorm_1", "post_ffw_norm_1"),
      .router_input = block.add_norm("router.norm", ""),
      .router_gain = block.add_tensor("router.scale", {shape.hidden}, {"ffn_gate_inp.scale"}),
      .expert_scales = block.add_tensor("router.per_expert_scale", {sizes.count}, {"ffn_down_exps.scale"})};
  block.spec().norms[experts.own_norms->router_input].has_weights = false;
  add_experts_branch(block, std::move(experts), "pre_feedforward_layernorm").output_norm =
      block.add_norm("post_feedforward_layernorm", "post_ffw_norm");
}

void add_gemma4_blocks(ModelConfig& config, const Gemma4Shape& gemma, const std::string& prefix) {
  const int64_t blocks = gemma.local.blocks;
  if (gemma.block_embedding > 0) {
    config.token_lane = config.add_lane(config.hidden + 1);
    config.per_layer_embedding =
        outer_matrix(per_layer_embedding_id.index, prefix + "embed_tokens_per_layer", "per_layer_token_embd",
                     config.vocabulary, blocks * gemma.block_embedding);
  }
  std::map<bool, Lane> shared;
  for (int64_t index = 0; index < blocks; ++index) {
    const bool local = gemma.is_local[index];
    const bool shares = index >= gemma.first_sharing;
    LlamaShape shape = local ? gemma.local : gemma.global;
    if (shares && gemma.sharing_doubles_mlp) shape.intermediate *= 2;

    BlockBuilder block(config, shape.norm);
    AttentionSpec attention = add_gemma4_readers(block, shape, !shares, !local && gemma.global_keys_are_values);
    attention.rope = local ? local_rope : global_rope;
    attention.window = local ? gemma.window : 0;
    const bool is_source = gemma.first_sharing < blocks && index == gemma.source_of(local);
    if (is_source) shared[local] = config.add_lane(traits_of(attention).cached_values);
    if (is_source || shares) attention.shared = shared.at(local);
    gemma.experts ? add_routed_branches(block, shape, attention, *gemma.experts)
                  : add_gemma_branches(block, shape, attention);
    if (gemma.block_embedding > 0) add_token_gate(block, shape, gemma.block_embedding, index, prefix);
    const TensorSpec scalar = {
        block.full_name("layer_scalar"), {1}, {}, {block.gguf_name("layer_output_scale.weight")}};
    block.spec().branches.back().multiplier = block.add_constant({scalar, 0, 0, 1});
  }
}

void describe_gemma4(ModelConfig& config, const Gemma4Shape& shape) {
  GgufSpec& gguf = config.gguf;
  gguf.merging_tokenizer = "gemma4";
  gguf.set_rope(config.ropes[global_rope], /*takes_divisors=*/true);
  gguf.refuse_if(config.ropes[global_rope].type == RopeType::longrope, "has no longrope for gemma4");
  gguf.tensors.try_emplace("rope_freqs.weight", shape.global.head_size / 2, 1.0F);
  for (const char* key : {"attention.key_length", "attention.value_length", "rope.dimension_count"}) {
    gguf.set_size(key, shape.global.head_size);
    gguf.set_size(std::string(key) + "_swa", shape.local.head_size);
  }
  std::vector<int32_t> kv_heads, intermediates;
  for (const BlockSpec& block : config.blocks) {
    kv_heads.push_back(std::get<AttentionSpec>(block.branches[0].mixer).kv_heads);
    intermediates.push_back(block.matrices[block.branches[1].all_writers().back()].inputs);
  }
  if (shape.experts) describe_experts(gguf, *shape.experts);
  gguf.set("attention.head_count_kv", kv_heads);
  gguf.set("feed_forward_length", intermediates);
  gguf.set_size("attention.sliding_window", shape.window);
  gguf.set("attention.sliding_window_pattern", shape.is_local);
  gguf.set_size("attention.shared_kv_layers", config.block_count() - shape.first_sharing);
  gguf.set_size("embedding_length_per_layer_input", shape.block_embedding);
  const bool shares_as_usual =
      shape.first_sharing == config.block_count() ||
      (shape.source_of(false) == shape.first_sharing - 1 && shape.source_of(true) == shape.first_sharing - 2);
  gguf.refuse_if(shape.first_sharing < 2 || !shares_as_usual,
                 "needs the blocks with keys of their own to end in a local and then a global one");
}

ModelConfig read_gemma4_text(const JsonFields& fields, const std::string& prefix) {
  const Gemma4Shape shape = read_gemma4_shape(fields);
  const Json usual_global = {{"rope_type", "proportional"}, {"partial_rotary_factor", 0.25}};
  const JsonFields ropes = fields.within("rope_parameters");
  const JsonFields global = ropes.has("full_attention") ? ropes.within("full_attention") : fields.of(usual_global);
  ModelConfig config = start_gemma_model(
      shape.local, prefix, "gemma4", read_rope(global, {shape.global.head_size, shape.global.positions, 1e6}),
      read_rope(ropes.within("sliding_attention"), {shape.local.head_size, shape.local.positions}),
      fields.number_or_zero("final_logit_softcapping"));
  add_gemma4_blocks(config, shape, prefix);
  config.loader_stacks_experts = false;
  describe_gemma4(config, shape);
  return config;
}

ModelConfig read_gemma4(const JsonFields& fields, const std::string& /*prefix*/) {
  return read_text_model(fields, read_gemma4_text, /*usually_tied=*/true);
}

/// The model without towers has no embedding for each block, and other defaults.
ModelConfig read_unified_text(const JsonFields& fields, const std::string& prefix) {
  Json json = {{"sliding_window", 1024}, {"max_position_embeddings", 262144}};
  json.update(fields.json());
  json.update({{"hidden_size_per_layer_input", 0}, {"enable_moe_block", false}});
  return read_gemma4_text(fields.of(json), prefix);
}

ModelConfig read_unified(const JsonFields& fields, const std::string& /*prefix*/) {
  return read_text_model(fields, read_unified_text, /*usually_tied=*/true);
}

ModelConfig read_gemma4_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  Json config = gemma_config_in(gguf, keys.size("attention.sliding_window"));
  const int64_t blocks = config["num_hidden_layers"];
  const int64_t sharing = keys.size("attention.shared_kv_layers", 0, 0, blocks);
  if (config["layer_types"].back() != "full_attention")
    keys.wrong("attention.sliding_window_pattern", "false at its end");
  const Json global_head_size = std::exchange(config["head_dim"], keys.size("attention.key_length_swa"));
  keys.one_of("rope.dimension_count_swa", {nullptr, config["head_dim"]});

  for (int64_t index = 0; index < blocks; ++index) {
    const std::string block = strfmt("blk.{}.", index);
    const int64_t kv_heads =
        gguf.block_size("attention.head_count_kv", index, config["num_attention_heads"].get<int64_t>());
    const bool is_local = config["layer_types"][index] == "sliding_attention";
    if (is_local) {
      config["num_key_value_heads"] = kv_heads;
    } else {
      config["per_layer_config"][std::to_string(index)] = {{"head_dim", global_head_size},
                                                           {"num_key_value_heads", kv_heads}};
    }
    if (index >= blocks - sharing) {
      // Google's checkpoints have these for the sharing blocks too, and the converter keeps them.
      for (const char* unused : {"attn_k.", "attn_k_norm.", "attn_v."}) gguf.ignore(block + unused);
    } else if (!is_local) {
      config["attention_k_eq_v"] = gguf.has(block + "attn_k.weight") && !gguf.has(block + "attn_v.weight");
    }
  }
  config["num_kv_shared_layers"] = sharing;
  config["use_double_wide_mlp"] = config["intermediate_size"] != gguf.block_size("feed_forward_length", blocks - 1);
  config["hidden_size_per_layer_input"] = keys.size("embedding_length_per_layer_input", {}, 0, 1 << 16);
  config["vocab_size_per_layer_input"] = gguf.rows("token_embd.weight");
  if (!keys.has("final_logit_softcapping")) config["final_logit_softcapping"] = 30;
  config["enable_moe_block"] = keys.size("expert_count", 0, 0) > 0;
  if (config["enable_moe_block"]) config.update(experts_config_in(gguf, "top_k_experts"));
  return read_with_gguf_rope(gguf, config, read_gemma4_text);
}

}  // namespace

std::vector<Family> gemma4_families() {
  return {{"gemma4_text", read_gemma4_text, "gemma4", read_gemma4_gguf, std::nullopt},
          {"gemma4", read_gemma4},
          {"gemma4_unified_text", read_unified_text},
          {"gemma4_unified", read_unified}};
}

}  // namespace vqround
