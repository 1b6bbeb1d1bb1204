// GPT-2 and DistilGPT2. GPT-2 is an OPT whose tensors have other names, and are stored transposed for its Conv1D
// modules. Loaders cannot quantize those, so the model is read as that OPT, and written as one too.

#include <cmath>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/spec/family.h"

namespace vqround {
namespace {

Json equal_opt_config(const JsonFields& fields) {
  const int64_t hidden = fields.size("n_embd", 768, 1, 1 << 20);
  const int64_t heads = fields.size("n_head", 12, 1, 4096);
  if (hidden % heads != 0) fields.wrong("n_head", "a divisor of n_embd");
  fields.one_of("add_cross_attention", {nullptr, false});
  const bool classifies = fields.at("architectures") == Json::array({"GPT2ForSequenceClassification"});
  Json opt = {{"architectures", Json::array({classifies ? "OPTForSequenceClassification" : "OPTForCausalLM"})},
              {"model_type", "opt"},
              {"converted_from", "gpt2"},
              {"vocab_size", fields.size("vocab_size", 50257)},
              {"hidden_size", hidden},
              {"word_embed_proj_dim", hidden},
              {"ffn_dim", fields.size("n_inner", 4 * hidden)},
              {"num_hidden_layers", fields.size("n_layer", 12, 1, 4096)},
              {"num_attention_heads", heads},
              {"max_position_embeddings", fields.size("n_positions", 1024)},
              {"activation_function", fields.text("activation_function", "gelu_new")},
              {"do_layer_norm_before", true},
              {"bos_token_id", 50256},
              {"eos_token_id", 50256},
              {"pad_token_id", nullptr}};
  for (const char* key : {"bos_token_id", "eos_token_id", "pad_token_id", "tie_word_embeddings", "dtype", "torch_dtype",
                          "task_specific_params", "id2label", "label2id", "problem_type"}) {
    if (fields.has(key)) opt[key] = fields.at(key);
  }
  return opt;
}

/// Says where GPT-2 keeps the modules of one of the OPT's blocks.
void place_gpt2_block(BlockSpec& block, const std::string& stored_prefix) {
  block.norms[*block.branches[0].input_norm].storage.name = stored_prefix + "ln_1";
  block.norms[*block.branches[1].input_norm].storage.name = stored_prefix + "ln_2";
  const auto place = [&](const BranchSpec& branch, const char* readers, const char* writer) {
    for (int64_t turn = 0; const int64_t reader : branch.readers) {
      MatrixSpec& matrix = block.matrices[reader];
      matrix.storage = {stored_prefix + readers, true, turn++ * matrix.outputs,
                        std::ssize(branch.readers) * matrix.outputs};
    }
    block.matrices[branch.writer.value()].storage = {stored_prefix + writer, true};
  };
  place(block.branches[0], "attn.c_attn", "attn.c_proj");
  place(block.branches[1], "mlp.c_fc", "mlp.c_proj");
}

/// Applies the settings that OPT does not have.
void apply_gpt2_settings(const JsonFields& fields, ModelConfig& config) {
  const double epsilon = fields.number("layer_norm_epsilon", 1e-5);
  if (epsilon != config.final_norm->epsilon) config.written_as->obstacle = "has no layer_norm_epsilon but 1e-5";
  config.final_norm->epsilon = epsilon;
  config.gguf.set_number("attention.layer_norm_epsilon", epsilon);

  const bool by_head_size = fields.flag("scale_attn_weights", true);
  const bool by_depth = fields.flag("scale_attn_by_inverse_layer_idx", false);
  const bool is_usual = by_head_size && !by_depth;
  for (int64_t depth = 1; BlockSpec& block : config.blocks) {
    for (NormSpec& norm : block.norms) norm.epsilon = epsilon;
    auto& attention = std::get<AttentionSpec>(block.branches[0].mixer);
    if (!is_usual) attention.scale = (by_head_size ? 1 / std::sqrt(attention.head_size) : 1) / (by_depth ? depth++ : 1);
  }
  for (const char* other : {"GPT2DoubleHeadsModel", "GPT2ForTokenClassification", "GPT2ForQuestionAnswering"}) {
    if (fields.at("architectures") == Json::array({other}))
      config.written_as->obstacle = strfmt("has no head like that of {}", other);
  }
  constexpr const char* cause = "always scales attention by the head size alone";
  if (!is_usual) config.written_as->obstacle = cause;
  config.gguf.refuse_if(!is_usual, cause);
}

ModelConfig read_gpt2(const JsonFields& fields, const std::string& prefix) {
  const auto opt = std::make_shared<const Json>(equal_opt_config(fields));
  ModelConfig config = read_family(fields.of(*opt), "opt", prefix);
  config.family = "gpt2";
  config.written_as = {opt, "loaders cannot quantize GPT-2's Conv1D modules, so it is written as the equal OPT model",
                       ""};
  apply_gpt2_settings(fields, config);

  config.naming = {config.naming.blocks, "transformer.h.", {{"transformer.", ""}}};
  config.naming.stale_buffers = {".attn.bias", ".attn.masked_bias"};
  config.embedding.storage.name = "transformer.wte";
  config.position_table->storage = {"transformer.wpe", false, -config.unused_positions, config.positions};
  config.final_norm->storage.name = "transformer.ln_f";
  for (int64_t index = 0; index < config.block_count(); ++index) {
    place_gpt2_block(config.blocks[index], strfmt("{}{}.", config.naming.stored_blocks, index));
  }
  return config;
}

ModelConfig read_gpt2_gguf(GgufSource& gguf) {
  const JsonFields& keys = gguf.keys();
  const Json config = {{"vocab_size", gguf.rows("token_embd.weight")},
                       {"n_embd", keys.size("embedding_length", {}, 1, 1 << 20)},
                       {"n_inner", gguf.block_size("feed_forward_length", 0)},
                       {"n_layer", keys.size("block_count", {}, 1, 4096)},
                       {"n_head", gguf.block_size("attention.head_count", 0)},
                       {"n_positions", keys.size("context_length")},
                       {"layer_norm_epsilon", keys.number("attention.layer_norm_epsilon")}};
  return read_gpt2(keys.of(config), usual_prefix);
}

}  // namespace

std::vector<Family> gpt2_families() { return {{"gpt2", read_gpt2, "gpt2", read_gpt2_gguf}}; }

}  // namespace vqround
