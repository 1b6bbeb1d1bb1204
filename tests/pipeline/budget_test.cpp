#include "pipeline/budget.h"

#include <nlohmann/json.hpp>

#include "pipeline/recipe_json.h"
#include "support/tensors.h"

namespace vqround {
namespace {

TEST(Budget, StagesReadDisjointWindowsWithinTheSamples) {
  Settings settings = preset_settings("default");
  for (int64_t samples = 3; samples < 400; ++samples) {
    settings.calibration.samples = samples;
    const auto [init, tune, validation] = split_windows(settings);
    EXPECT_TRUE(init.size() > 0 && tune.size() > 0 && validation.size() > 0) << samples;
    EXPECT_TRUE(init.end <= tune.begin && tune.end == validation.begin && validation.end == samples) << samples;
  }
}

TEST(Budget, ThePaperTunesOnTheWindowsThatItInitializedOn) {
  const auto [init, tune, validation] = split_windows(preset_settings("paper"));
  EXPECT_EQ(std::tuple(init.begin, init.end, tune.begin, tune.end, validation.size()), std::tuple(0, 128, 0, 128, 0));
}

TEST(Budget, TrainableParametersAreThePapers) {
  const auto count = [](const char* config) {
    return trainable_parameters(parse_config(parse_json(config, "config"), "config"), preset_settings("paper")) / 1e6;
  };
  EXPECT_NEAR(count(R"({"model_type": "opt", "vocab_size": 50272, "hidden_size": 2048, "ffn_dim": 8192,
                        "num_hidden_layers": 24, "num_attention_heads": 32})"),
              4.72, 0.005);
  EXPECT_NEAR(count(R"({"model_type": "llama", "vocab_size": 32000, "hidden_size": 4096, "intermediate_size": 11008,
                        "num_hidden_layers": 32, "num_attention_heads": 32})"),
              7.34, 0.005);
}

}  // namespace
}  // namespace vqround
