#include "model/spec/config.h"

#include <nlohmann/json.hpp>
#include <numeric>

#include "model/spec/layout.h"
#include "support/files.h"
#include "support/tensors.h"

namespace vqround {
namespace {

using testing::HasSubstr;

ModelConfig llama_with(const std::string& fields) {
  Json json = parse_json(R"({"model_type": "llama", "vocab_size": 10, "hidden_size": 16, "intermediate_size": 8,
                             "num_hidden_layers": 1, "num_attention_heads": 4})",
                         "base");
  json.update(parse_json("{" + fields + "}", "fields"));
  return parse_config(json, "config.json");
}

TEST(Config, ReadsThetaWhereverTransformersPutsIt) {
  EXPECT_EQ(llama_with("").ropes[0].theta, 10000);
  EXPECT_EQ(llama_with(R"("rope_theta": 5e5, "rope_scaling": null)").ropes[0].theta, 5e5);
  EXPECT_EQ(llama_with(R"("rope_parameters": {"rope_type": "default", "rope_theta": 100000})").ropes[0].theta, 1e5);
  EXPECT_EQ(llama_with(R"("rope_scaling": {"type": "linear", "factor": 4})").ropes[0].factor, 4);
}

TEST(Config, RefusesWhatItWouldRunWronglyAndSaysWhatItTakes) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {R"("model_type": "gemma")",
       "'gemma', but must be a supported architecture, of which the nearest by name are gemma2, gemma3, gemma4"},
      {R"("model_type": "gemma4_text", "enable_moe_block": true)", "num_experts"},
      {R"("model_type": "mixtral", "num_key_value_heads": 4, "num_experts_per_tok": 9)", "at most the 8 experts"},
      {R"("model_type": "qwen3_5_text", "linear_num_value_heads": 24)", "a multiple of the key heads"},
      {R"("model_type": "gemma3_text", "use_bidirectional_attention": true)", "use_bidirectional_attention"},
      {R"("model_type": "gemma4_text", "num_kv_shared_layers": 1)", "num_kv_shared_layers"},
      {R"("model_type": "mistral3", "text_config": {"model_type": "mistral4"})", "ministral3"},
      {R"("model_type": "qwen3_vl")", "text_config"},
      {R"("rope_scaling": {"rope_type": "xpos", "factor": 2})", "llama3, yarn, dynamic, longrope"},
      {R"("rope_scaling": {"rope_type": "longrope", "short_factor": [1]})", "a list of 2 positive numbers"},
      {R"("hidden_act": "mish")", "silu, relu, relu2, gelu"},
      {R"("partial_rotary_factor": 0.5)", "partial_rotary_factor"},
      {R"("hidden_size": "16")", "whole number"},
      {R"("num_hidden_layers": 1e12)", "num_hidden_layers"},
      {R"("num_key_value_heads": 3)", "3 key-value heads"},
      {R"("num_attention_heads": 32)", "heads of size 0"},
      {R"("vocab_size": null)", "has no \"vocab_size\""},
      {R"("tie_word_embeddings": "yes")", "true or false"}};
  for (const auto& [fields, message] : cases) {
    EXPECT_THAT(refusal([&, given = fields] { llama_with(given); }), HasSubstr(message));
  }
}

TEST(Config, AGgufContextEndsWhereLlamaCppWouldIgnoreTheWindow) {
  const auto context = [](const GgufSpec& gguf) {
    return std::get<uint32_t>(std::ranges::find(gguf.keys, "context_length", &GgufKeys::value_type::first)->second);
  };
  const GgufSpec cut = llama_with(R"("model_type": "mistral", "num_key_value_heads": 4)").gguf;
  EXPECT_EQ(context(cut), 4096U);
  EXPECT_THAT(cut.remark, HasSubstr("4096 tokens"));
  const GgufSpec whole =
      llama_with(R"("model_type": "mistral", "num_key_value_heads": 4, "sliding_window": null)").gguf;
  EXPECT_EQ(context(whole), 131072U);
  EXPECT_EQ(whole.remark, "");
}

TEST(Config, RealConfigsGiveThePublishedParameterCounts) {
  const std::filesystem::path folder = outside_data() / "configs";
  if (!std::filesystem::exists(folder)) GTEST_SKIP() << "needs real configs: set VQROUND_TEST_DATA";
  const std::map<std::string, int64_t> counts = {{"Llama-2-7b-hf", 6738415616},
                                                 {"llama-7b-standin", 6738415616},
                                                 {"Llama-3.1-8B", 8030261248},
                                                 {"Llama-3.2-1B", 1235814400},
                                                 {"Mistral-7B-v0.1", 7241732096},
                                                 {"Qwen2.5-0.5B", 494032768},
                                                 {"Qwen3-8B", 8190735360},
                                                 {"Qwen3-30B-A3B", 30532122624},
                                                 {"Mixtral-8x7B-v0.1", 46702792704},
                                                 {"Phi-3.5-mini-instruct", 3821079552},
                                                 {"Phi-4-mini-instruct", 3836021760},
                                                 {"gemma-3-1b-it", 999885952},
                                                 {"opt-125m", 125239296},
                                                 {"opt-350m", 331196416},
                                                 {"SmolLM2-135M", 134515008},
                                                 {"SmolLM2-135M-transformers5", 134515008}};
  for (const auto& [name, expected] : counts) {
    const ModelConfig config = read_config(folder / name).config;
    int64_t count = 0;
    for (const TensorSpec& tensor : all_tensors(config)) {
      count += std::accumulate(tensor.shape.begin(), tensor.shape.end(), int64_t{1}, std::multiplies<>());
    }
    EXPECT_EQ(count, expected) << name;
  }
}

}  // namespace
}  // namespace vqround
