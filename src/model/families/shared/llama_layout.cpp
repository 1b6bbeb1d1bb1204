#include "model/families/shared/llama_layout.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"

namespace vqround {

LlamaShape read_llama_shape(const JsonFields& fields, LlamaShape shape) {
  const auto read = [&](const char* key, int64_t& size, int64_t most) {
    size = fields.size(key, size > 0 ? std::optional(size) : std::nullopt, 1, most);
  };
  read("vocab_size", shape.vocabulary, 1 << 24);
  read("hidden_size", shape.hidden, 1 << 20);
  read("intermediate_size", shape.intermediate, 1 << 24);
  read("num_hidden_layers", shape.blocks, 4096);
  read("num_attention_heads", shape.heads, 4096);
  if (shape.kv_heads == 0 || fields.is_null("num_key_value_heads")) shape.kv_heads = shape.heads;
  read("num_key_value_heads", shape.kv_heads, 4096);
  shape.head_size =
      fields.size("head_dim", shape.head_size > 0 ? shape.head_size : shape.hidden / shape.heads, 2, 4096);
  check_heads(fields, shape);
  shape.positions = fields.size("max_position_embeddings", fields.size("max_sequence_length", shape.positions));
  shape.norm.epsilon = fields.number("rms_norm_eps", shape.norm.epsilon);
  shape.tied = fields.flag("tie_word_embeddings", shape.tied);
  return shape;
}

void check_heads(const JsonFields& fields, const LlamaShape& shape) {
  if (shape.heads % shape.kv_heads != 0 || shape.head_size % 2 != 0 || shape.head_size == 0) {
    refuse(
        "{}: {} heads of size {} with {} key-value heads make no model: use the config.json that came with the weights",
        fields.origin(), shape.heads, shape.head_size, shape.kv_heads);
  }
}

ModelConfig start_llama_model(const LlamaShape& shape, const std::string& prefix, std::string gguf_architecture) {
  ModelConfig config = start_model(prefix, shape.vocabulary, shape.hidden, shape.hidden);
  config.positions = shape.positions;
  config.final_norm = named_norm(shape.norm, prefix + "norm", "output_norm", shape.hidden);
  config.tied = shape.tied;

  GgufSpec& gguf = config.gguf;
  gguf.architecture = std::move(gguf_architecture);
  gguf.set_size("vocab_size", shape.vocabulary);
  gguf.set_size("block_count", shape.blocks);
  gguf.set_size("context_length", shape.positions);
  gguf.set_size("embedding_length", shape.hidden);
  gguf.set_size("feed_forward_length", shape.intermediate);
  gguf.set_size("attention.head_count", shape.heads);
  gguf.set_size("attention.head_count_kv", shape.kv_heads);
  gguf.set_size("attention.key_length", shape.head_size);
  gguf.set_size("attention.value_length", shape.head_size);
  gguf.set_number("attention.layer_norm_rms_epsilon", shape.norm.epsilon);
  return config;
}

void use_one_rope(ModelConfig& config, const Rope& rope, bool gguf_takes_divisors) {
  config.ropes = {rope};
  config.gguf.set_rope(rope, gguf_takes_divisors);
  // Dynamic scaling starts only past the config's limit. llama.cpp lacks it, and so keeps that limit.
  if (rope.type == RopeType::dynamic) {
    config.positions =
        static_cast<int64_t>(std::clamp<double>(rope.factor * config.positions, config.positions, 1 << 24));
  }
}

void describe_rope_sections(GgufSpec& gguf, const JsonFields& parameters, int64_t head_size,
                            const std::vector<double>& usual) {
  std::vector<int32_t> sections;
  for (const double pairs : parameters.has("mrope_section") ? parameters.numbers("mrope_section", 3) : usual)
    sections.push_back(static_cast<int32_t>(std::min<double>(pairs, head_size)));
  sections.push_back(0);
  gguf.set("rope.dimension_sections", sections);
}

AttentionSpec add_attention_readers(BlockBuilder& block, const LlamaShape& shape) {
  AttentionSpec attention = {.heads = shape.heads, .kv_heads = shape.kv_heads, .head_size = shape.head_size, .rope = 0};
  const int64_t keys = shape.kv_heads * shape.head_size;
  attention.is_gated = shape.has_query_gate;
  const int64_t queries = shape.heads * shape.head_size * (attention.is_gated ? 2 : 1);
  const std::string& module = shape.attention_module;
  attention.query = block.add_reader(module + ".q_proj", "attn_q", queries, shape.qkv_bias);
  attention.key = block.add_reader(module + ".k_proj", "attn_k", keys, shape.qkv_bias);
  attention.value = block.add_reader(module + ".v_proj", "attn_v", keys, shape.qkv_bias);
  for (const int64_t matrix : {attention.query.matrix, attention.key->matrix}) {
    if (shape.gguf_pairs_neighbours) block.spec().matrices[matrix].gguf.interleaved_head = shape.head_size;
  }
  if (shape.qk_norm) {
    attention.query_norm = block.add_norm("self_attn.q_norm", "attn_q_norm", shape.head_size);
    attention.key_norm = block.add_norm("self_attn.k_norm", "attn_k_norm", shape.head_size);
  }
  return attention;
}

BranchSpec& with_input_norm(BlockBuilder& block, BranchSpec& branch, std::string_view module, std::string_view gguf) {
  if (!module.empty()) branch.input_norm = block.add_norm(module, gguf);
  return branch;
}

BranchSpec& add_attention_branch(BlockBuilder& block, const LlamaShape& shape, const AttentionSpec& attention) {
  BranchSpec& branch = block.add_branch(attention, shape.attention_module + ".o_proj", "attn_output",
                                        shape.heads * shape.head_size, shape.output_bias);
  return with_input_norm(block, branch, shape.attention_norm, "attn_norm");
}

BranchSpec& add_mlp_branch(BlockBuilder& block, const LlamaShape& shape, std::string_view norm_module,
                           std::optional<MlpSpec> mlp) {
  if (!mlp) {
    mlp = MlpSpec{shape.activation, block.add_reader("mlp.gate_proj", "ffn_gate", shape.intermediate, shape.mlp_bias),
                  block.add_reader("mlp.up_proj", "ffn_up", shape.intermediate, shape.mlp_bias)};
  }
  BranchSpec& branch = block.add_branch(*mlp, "mlp.down_proj", "ffn_down", shape.intermediate, shape.mlp_bias);
  return with_input_norm(block, branch, norm_module, "ffn_norm");
}

ModelConfig read_llama_model(const JsonFields& fields, const std::string& prefix, LlamaShape shape,
                             const LlamaVariant& variant) {
  shape.activation = read_activation(fields, "hidden_act", "silu");
  ModelConfig config = start_llama_model(shape, prefix, variant.gguf_architecture);
  config.gguf.refuse_if(shape.activation != Activation::silu, "would use silu in place of its hidden_act");
  const Json parameters = rope_parameters(fields);
  use_one_rope(config, read_rope(fields.of(parameters), {shape.head_size, shape.positions, variant.rope_theta}),
               variant.gguf_takes_divisors);
  for (int64_t index = 0; index < shape.blocks; ++index) {
    BlockBuilder block(config, shape.norm);
    AttentionSpec attention = add_attention_readers(block, shape);
    attention.window = variant.windows.empty() ? 0 : variant.windows[index];
    config.gguf.end_context_at(attention.window);
    add_attention_branch(block, shape, attention);
    if (variant.add_feed_forward) {
      variant.add_feed_forward(block, shape, index);
    } else {
      add_mlp_branch(block, shape, "post_attention_layernorm");
    }
  }
  return config;
}

Json llama_config_in(const GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  const int64_t hidden = keys.size("embedding_length", {}, 1, 1 << 20);
  const int64_t heads = gguf.block_size("attention.head_count", 0);
  const bool has_only_experts = !keys.has("feed_forward_length") && keys.has("expert_feed_forward_length");
  const char* width = has_only_experts ? "expert_feed_forward_length" : "feed_forward_length";
  return {{"vocab_size", gguf.rows("token_embd.weight")},
          {"hidden_size", hidden},
          {"intermediate_size", gguf.block_size(width, 0)},
          {"num_hidden_layers", keys.size("block_count", {}, 1, 4096)},
          {"num_attention_heads", heads},
          {"num_key_value_heads", gguf.block_size("attention.head_count_kv", 0, heads)},
          {"head_dim", keys.size("attention.key_length", hidden / std::max<int64_t>(heads, 1), 2, 4096)},
          {"max_position_embeddings", keys.size("context_length")},
          {"rms_norm_eps", keys.number("attention.layer_norm_rms_epsilon")}};
}

ModelConfig read_with_gguf_rope(GgufSource& gguf, const Json& config, decltype(Family::read) read) {
  ModelConfig model = read(gguf.keys().of(config), usual_prefix);
  model.ropes.front() = read_gguf_rope(gguf, model.ropes.front().size);
  return model;
}

std::vector<bool> periodic_blocks(int64_t blocks, int64_t period) {
  std::vector<bool> is_within(blocks);
  for (int64_t index = 0; index < blocks; ++index) is_within[index] = (index + 1) % period != 0;
  return is_within;
}

Json layer_types_in(const GgufSource& gguf, int64_t window, int64_t usual_period) {
  constexpr const char* key = "attention.sliding_window_pattern";
  const JsonFields& keys = gguf.keys();
  const int64_t blocks = keys.size("block_count", {}, 1, 4096);
  Json slides = keys.at(key), types;
  if (!slides.is_array()) slides = periodic_blocks(blocks, keys.size(key, usual_period));
  if (std::ssize(slides) != blocks) keys.wrong(key, "a list with a flag for each block");
  for (const Json& flag : slides)
    types.push_back(window > 0 && (flag == true || flag == 1) ? "sliding_attention" : "full_attention");
  return types;
}

int64_t read_window(const JsonFields& fields, int64_t usual) {
  return fields.is_null("sliding_window") ? 0 : fields.size("sliding_window", usual);
}

std::vector<int64_t> block_windows(const std::vector<bool>& slides, int64_t window) {
  std::vector<int64_t> windows;
  windows.reserve(slides.size());
  for (const bool has_window : slides) windows.push_back(has_window ? window : 0);
  return windows;
}

}  // namespace vqround
