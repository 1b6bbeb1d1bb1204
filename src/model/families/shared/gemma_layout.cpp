#include "model/families/shared/gemma_layout.h"

#include <cmath>
#include <nlohmann/json.hpp>

namespace vqround {

LlamaShape read_gemma_shape(const JsonFields& fields, int64_t vocabulary, int64_t blocks) {
  LlamaShape shape = read_llama_shape(fields, {.vocabulary = vocabulary,
                                               .hidden = 2304,
                                               .intermediate = 9216,
                                               .blocks = blocks,
                                               .heads = 8,
                                               .kv_heads = 4,
                                               .head_size = 256,
                                               .positions = 131072,
                                               .tied = true,
                                               .qk_norm = true});
  shape.activation = read_activation(fields, "hidden_activation", "gelu_pytorch_tanh");
  shape.qkv_bias = shape.output_bias = fields.flag("attention_bias", false);
  // Gemma 4 looks both ways within an image, which text does not notice.
  fields.one_of("use_bidirectional_attention", {nullptr, false, "vision"});
  return shape;
}

ModelConfig start_gemma_model(const LlamaShape& shape, const std::string& prefix, const char* architecture,
                              const Rope& global, const Rope& local, double logit_cap) {
  ModelConfig config = start_llama_model(shape, prefix, architecture);
  config.embedding_scale = std::sqrt(shape.hidden);
  config.ropes = {global, local};
  config.logit_cap = logit_cap;
  GgufSpec& gguf = config.gguf;
  gguf.refuse_if(shape.activation != Activation::gelu_tanh, "would use gelu_pytorch_tanh as its hidden_activation");
  gguf.refuse_if(shape.output_bias, "has no attention_bias for Gemma");
  gguf.refuse_if(local.type != RopeType::plain, "does not scale the rope of Gemma's local blocks");
  gguf.set_number("rope.freq_base_swa", local.theta);
  gguf.set_number("final_logit_softcapping", logit_cap);
  return config;
}

Json gemma_config_in(const GgufSource& gguf, int64_t window) {
  const JsonFields& keys = gguf.keys();
  Json config = llama_config_in(gguf);
  config["layer_types"] = layer_types_in(gguf, window, usual_period);
  if (window > 0) config["sliding_window"] = window;
  config["rope_parameters"]["sliding_attention"]["rope_theta"] = keys.number("rope.freq_base_swa", 10000);
  config["final_logit_softcapping"] = keys.number_or_zero("final_logit_softcapping");
  return config;
}

void add_gemma_branches(BlockBuilder& block, const LlamaShape& shape, const AttentionSpec& attention) {
  add_attention_branch(block, shape, attention).output_norm =
      block.add_norm("post_attention_layernorm", "post_attention_norm");
  add_mlp_branch(block, shape, "pre_feedforward_layernorm").output_norm =
      block.add_norm("post_feedforward_layernorm", "post_ffw_norm");
}

}  // namespace vqround
