// Qwen2 and 2.5, Qwen3 with or without experts, and the text models inside Qwen2.5-VL and Qwen3-VL.

#include <nlohmann/json.hpp>

#include "model/families/shared/expert_layout.h"

namespace vqround {
namespace {

std::vector<int64_t> read_qwen_windows(const JsonFields& fields, int64_t blocks) {
  if (!fields.flag("use_sliding_window", false)) return {};
  std::vector<bool> later_blocks(std::min(blocks, fields.size("max_window_layers", 28, 0)), false);
  later_blocks.resize(blocks, true);
  return block_windows(read_layer_types(fields, blocks).value_or(later_blocks), read_window(fields, 4096));
}

ModelConfig read_qwen2(const JsonFields& fields, const std::string& prefix) {
  const LlamaShape shape = read_llama_shape(fields, {.kv_heads = 32, .positions = 32768, .qkv_bias = true});
  ModelConfig config =
      read_llama_model(fields, prefix, shape, {"qwen2", false, read_qwen_windows(fields, shape.blocks)});
  config.gguf.refuse_if(shape.heads * shape.head_size != shape.hidden, "has no head_dim for qwen2");
  return config;
}

ModelConfig read_qwen25_vl_text(const JsonFields& given, const std::string& prefix) {
  Json json = {{"max_window_layers", 80}}, rope = rope_parameters(given);
  json.update(given.json());
  for (const char* key : {"type", "rope_type"}) {
    if (rope.value(key, Json()) == "mrope") rope[key] = "default";
  }
  json.update({{"rope_parameters", rope}, {"rope_scaling", nullptr}, {"head_dim", nullptr}});
  const JsonFields text = given.of(json);
  const LlamaShape shape =
      read_llama_shape(text, {.kv_heads = 8, .positions = 32768, .norm = {NormKind::rms, 1e-5}, .qkv_bias = true});
  ModelConfig config =
      read_llama_model(text, prefix, shape, {"qwen2vl", false, read_qwen_windows(text, shape.blocks), 1e6});
  describe_rope_sections(config.gguf, text.of(rope), shape.head_size, {16, 24, 24});
  return config;
}

/// It is published with the text model's keys and tensors at the top.
ModelConfig read_qwen25_vl(const JsonFields& fields, const std::string& prefix) {
  ModelConfig config = read_qwen25_vl_text(fields.has("text_config") ? fields.within("text_config") : fields, prefix);
  config.tied = config.tied || fields.flag("tie_word_embeddings", false);
  config.has_other_modules = true;
  config.naming.renamings = {{"^model.", "^model.language_model."}};
  config.naming.other_prefixes = {{prefix, "language_model.model."}, {"lm_head.", "language_model.lm_head."}};
  return config;
}

LlamaShape read_qwen3_shape(const JsonFields& fields, int64_t usual_positions) {
  LlamaShape shape =
      read_llama_shape(fields, {.kv_heads = 32, .head_size = 128, .positions = usual_positions, .qk_norm = true});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  return shape;
}

ModelConfig read_qwen3(const JsonFields& fields, const std::string& prefix) {
  const LlamaShape shape = read_qwen3_shape(fields, 32768);
  ModelConfig config =
      read_llama_model(fields, prefix, shape, {"qwen3", false, read_qwen_windows(fields, shape.blocks)});
  config.gguf.refuse_if(shape.output_bias, "has no attention_bias for qwen3");
  return config;
}

/// Whether each block has experts.
std::vector<bool> read_routed_blocks(const JsonFields& fields, int64_t blocks) {
  const Json& dense = fields.at("mlp_only_layers");
  if (!dense.is_null() && !dense.is_array()) fields.wrong("mlp_only_layers", "a list of layers");
  const int64_t step = fields.size("decoder_sparse_step", 1);
  std::vector<bool> is_routed(blocks);
  for (int64_t index = 0; index < blocks; ++index)
    is_routed[index] = (index + 1) % step == 0 && std::find(dense.begin(), dense.end(), index) == dense.end();
  return is_routed;
}

ModelConfig read_qwen3_moe(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape =
      read_llama_shape(fields, {.intermediate = 6144, .kv_heads = 4, .positions = 32768, .qk_norm = true});
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  const ExpertShape experts = read_expert_shape(fields, {128, 8, 768});
  const bool normalizes = fields.flag("norm_topk_prob", false);
  const std::vector<bool> is_routed = read_routed_blocks(fields, shape.blocks);

  LlamaVariant variant = {"qwen3moe"};
  if (fields.flag("use_sliding_window", false)) variant.windows.assign(shape.blocks, read_window(fields, 4096));
  variant.add_feed_forward = [&](BlockBuilder& block, const LlamaShape& own, int64_t index) {
    if (!is_routed[index]) return void(add_mlp_branch(block, own, "post_attention_layernorm"));
    ExpertsSpec routed = add_routed_experts(block, experts, {}, own.activation);
    routed.routing.normalizes = normalizes;
    add_experts_branch(block, std::move(routed), "post_attention_layernorm");
  };
  ModelConfig config = read_llama_model(fields, prefix, shape, variant);
  describe_experts(config.gguf, experts);
  config.gguf.refuse_if(shape.output_bias, "has no attention_bias for qwen3moe");
  config.gguf.refuse_if(!normalizes, "always has norm_topk_prob for qwen3moe");
  config.gguf.refuse_if(std::ranges::count(is_routed, false) > 0, "has no dense blocks for qwen3moe");
  return config;
}

ModelConfig read_qwen3_moe_gguf(GgufSource& gguf) {
  Json config = llama_config_in(gguf);
  config.update(experts_config_in(gguf));
  config["norm_topk_prob"] = true;
  return read_with_gguf_rope(gguf, config, read_qwen3_moe);
}

ModelConfig read_qwen3_vl_text(const JsonFields& text, const std::string& prefix) {
  const LlamaShape shape = read_qwen3_shape(text, 128000);
  ModelConfig config = read_llama_model(text, prefix, shape, {.gguf_architecture = "qwen3vl", .rope_theta = 500000});
  config.gguf.refuse_if(shape.output_bias, "has no attention_bias for qwen3vl");

  const Json parameters = rope_parameters(text);
  describe_rope_sections(config.gguf, text.of(parameters), shape.head_size, {24, 20, 20});
  return config;
}

ModelConfig read_qwen3_vl(const JsonFields& fields, const std::string& /*prefix*/) {
  ModelConfig config = read_text_model(fields, read_qwen3_vl_text, /*usually_tied=*/false);
  const JsonFields vision = fields.within("vision_config");
  config.gguf.set_size("n_deepstack_layers", std::ssize(vision.at("deepstack_visual_indexes")));
  return config;
}

}  // namespace

std::vector<Family> qwen_families() {
  return {{"qwen2", read_qwen2, "qwen2", read_llama_like_gguf<read_qwen2>},
          {"qwen2_5_vl", read_qwen25_vl, "qwen2vl", read_llama_like_gguf<read_qwen25_vl_text>},
          {"qwen3", read_qwen3, "qwen3", read_llama_like_gguf<read_qwen3>},
          {"qwen3_moe", read_qwen3_moe, "qwen3moe", read_qwen3_moe_gguf, true},
          {"qwen3_vl", read_qwen3_vl, "qwen3vl", read_llama_like_gguf<read_qwen3_vl_text>}};
}

}  // namespace vqround
