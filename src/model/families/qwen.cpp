// Qwen2 and 2.5, Qwen3, and the text model inside Qwen3-VL.

#include <nlohmann/json.hpp>

#include "model/llama_layout.h"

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

/// Its rope gives some pairs to an image's rows and some to its columns. In text all of those are the position, so
/// the sections matter only to llama.cpp.
ModelConfig read_qwen3_vl_text(const JsonFields& text, const std::string& prefix) {
  const LlamaShape shape = read_qwen3_shape(text, 128000);
  ModelConfig config = read_llama_model(text, prefix, shape, {.gguf_architecture = "qwen3vl", .rope_theta = 500000});
  config.gguf.refuse_if(shape.output_bias, "has no attention_bias for qwen3vl");

  const Json parameters = rope_parameters(text);
  const JsonFields rope = text.of(parameters);
  std::vector<int32_t> sections;
  for (const double pairs :
       rope.has("mrope_section") ? rope.numbers("mrope_section", 3) : std::vector{24.0, 20.0, 20.0}) {
    sections.push_back(static_cast<int32_t>(std::min<double>(pairs, shape.head_size)));
  }
  sections.push_back(0);
  config.gguf.set("rope.dimension_sections", sections);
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
          {"qwen3", read_qwen3, "qwen3", read_llama_like_gguf<read_qwen3>},
          {"qwen3_vl", read_qwen3_vl, "qwen3vl", read_llama_like_gguf<read_qwen3_vl_text>}};
}

}  // namespace vqround
