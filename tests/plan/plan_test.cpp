#include "calibration/split.h"

#include <nlohmann/json.hpp>

#include "calibration/positions.h"
#include "estimate/memory_plan.h"
#include "estimate/parameters.h"
#include "model/load/tensors.h"
#include "plan/models.h"
#include "plan/weights_digest.h"
#include "recipe/keys.h"
#include "recipe/recipe_json.h"
#include "stages/parts/run_estimate.h"
#include "support/files.h"
#include "support/tensors.h"

namespace vqround {
namespace {

TEST(Budget, StagesReadDisjointWindowsWithinTheSamples) {
  Settings settings = preset_settings("default");
  for (int64_t samples = 3; samples < 400; ++samples) {
    settings.calibration.samples = samples;
    const auto [init, sensitivity, curvature, gradients, tune, validation, draft, teacher, tune_share] =
        split_windows(settings);
    EXPECT_TRUE(init.size() > 0 && tune.size() > 0 && validation.size() > 0) << samples;
    EXPECT_TRUE(init.end <= std::max<int64_t>(tune.begin, 16) && init.end >= std::min<int64_t>(tune.end, 16))
        << samples;
    EXPECT_TRUE(tune_share.begin <= tune.begin && tune.end == validation.begin && validation.end == samples) << samples;
  }
}

TEST(Budget, ThePaperTunesOnTheWindowsThatItInitializedOn) {
  const auto [init, sensitivity, curvature, gradients, tune, validation, draft, teacher, tune_share] =
      split_windows(preset_settings("paper"));
  EXPECT_EQ(std::tuple(init.begin, init.end, tune.begin, tune.end, validation.size()), std::tuple(0, 128, 0, 128, 0));
}

TEST(Budget, ARunThatDoesNotTuneHoldsNoTextBack) {
  Settings settings = preset_settings("default");
  settings.tune.steps = 0;
  EXPECT_EQ(split_windows(settings).init.size(), settings.calibration.samples);
  EXPECT_EQ(split_windows(preset_settings("fast")).init.size(), preset_settings("fast").calibration.samples);
  settings.calibration.reclaim = false;
  EXPECT_EQ(split_windows(settings).init.size(), split_windows(preset_settings("default")).init.size());
}

TEST(Positions, AnyRunOfEnoughWindowsCoversTheWholeContext) {
  for (const auto& [length, context] : {std::pair{2, 3}, {128, 1024}, {256, 1024}, {100, 2048}, {1000, 1024}}) {
    const int64_t enough = ceil_div(context - 1, length - 1);
    const Tensor positions = spread_positions(3 + enough, length, context);
    EXPECT_TRUE(is_close(positions.slice(0, 3).flatten().bincount().clamp_max(1), at::ones({context}), 0)) << length;
    EXPECT_TRUE((positions.select(1, 0) == 0).all().item<bool>() &&
                (positions.slice(1, 1).diff() == 1).all().item<bool>());
  }
}

TEST(Positions, JoinedWindowsKeepTheirOrderAndLoseNoToken) {
  const Tensor joined = joined_windows(at::arange(20, at::kLong).view({5, 4}), 8).tokens;
  EXPECT_TRUE(joined.equal(at::stack({at::arange(0, 8), at::arange(8, 16), at::arange(12, 20)})));
}

TEST(Positions, OnlyLearnedOnesAreSpreadAndRotaryOnesWouldNotNotice) {
  Settings options;
  options.calibration = {.seqlen = 16, .spread = true};
  const Tensor tokens = whole_numbers({2, 16}, 96, 1).to(at::kLong);
  EXPECT_TRUE(placed_windows(tokens, options, tiny_checkpoint("opt").config).positions.defined());
  const Decoder rotary = load_decoder(tiny_checkpoint("llama"));
  EXPECT_FALSE(placed_windows(tokens, options, *rotary.config).positions.defined());
  EXPECT_TRUE(is_close(rotary.hidden({tokens}, rotary.pass(40, 16, at::kCPU)), rotary.hidden(tokens), 1e-4));
}

TEST(Positions, WindowsForTuningStayInPlaceIfTheSolverJoinsItsOwn) {
  const ModelConfig config = tiny_checkpoint("opt").config;
  Settings settings = preset_settings("default");
  settings.calibration.seqlen = config.positions / 8;
  for (const auto& [samples, joins] : {std::pair{40, true}, {8, false}}) {
    settings.calibration.samples = samples;
    const Tensor tokens = at::zeros({samples, settings.calibration.seqlen}, at::kLong);
    const Tensor is_moved = placed_windows(tokens, settings, config).positions.select(1, 1) != 1;
    const WindowSplit split = split_windows(settings);
    EXPECT_TRUE(is_moved.slice(0, 0, split.gradients.end).any().item<bool>());
    EXPECT_EQ(is_moved.slice(0, split.tune.begin).any().item<bool>(), !joins);
  }
}

const std::map<std::string, std::string> papers_models = {
    {"opt-1.3b", R"({"model_type": "opt", "vocab_size": 50272, "hidden_size": 2048, "ffn_dim": 8192,
                     "num_hidden_layers": 24, "num_attention_heads": 32})"},
    {"llama-7b", R"({"model_type": "llama", "vocab_size": 32000, "hidden_size": 4096, "intermediate_size": 11008,
                     "num_hidden_layers": 32, "num_attention_heads": 32})"}};

ModelConfig papers_config(const std::string& name) {
  return parse_config(parse_json(papers_models.at(name), name), name);
}

TEST(Budget, TrainableParametersAreThePapers) {
  const auto count = [](const char* model, const char* preset) {
    return static_cast<double>(trainable_parameters(papers_config(model), preset_settings(preset)));
  };
  EXPECT_NEAR(count("opt-1.3b", "paper") / 1e6, 4.72, 0.005);
  EXPECT_NEAR(count("llama-7b", "paper") / 1e6, 7.34, 0.005);
  EXPECT_NEAR(count("opt-1.3b", "adaround") / 1e9, 1.21, 0.005);
  EXPECT_NEAR(count("llama-7b", "adaround") / 1e9, 6.48, 0.005);
}

TEST(MemoryPlan, KeepsWithinALimitAndSpillsNoMoreThanItMust) {
  Checkpoint checkpoint;
  checkpoint.config = papers_config("llama-7b");
  checkpoint.type = DType::f16;
  for (const bool on_gpu : {false, true}) {
    double spilled = INFINITY;
    for (const double limit : {8e9, 16e9, 24e9, 48e9, 200e9}) {
      const MemoryPlan plan(
          estimate_run(checkpoint, preset_settings("default"), {on_gpu, 1, true, {on_gpu ? 8e9 : limit, limit}}));
      const double peak = on_gpu ? plan.peak().device : plan.peak().host;
      EXPECT_TRUE(peak <= limit && peak >= std::min(0.8 * limit, 30e9)) << limit << " " << peak;
      EXPECT_LE(plan.work_bytes(), spilled);
      spilled = plan.work_bytes();
      EXPECT_EQ(plan.of("tune").kept_graphs == 32, limit >= 48e9) << limit;
    }
  }
}

TEST(MemoryPlan, AGpuKeepsTheWeightsOfAGradientPassBeforeItKeepsGraphs) {
  Checkpoint checkpoint;
  checkpoint.config = papers_config("llama-7b");
  checkpoint.type = DType::f16;
  const StageMemoryPlan plan =
      MemoryPlan(estimate_run(checkpoint, preset_settings("default"), {true, 1, false, {64e9, 26e9}})).of("gradients");
  EXPECT_EQ(plan.blocks, 32);
  EXPECT_LT(plan.kept_graphs, 16);
}

TEST(MemoryPlan, ALoadedModelLeavesRoomForItsSequences) {
  Checkpoint checkpoint;
  checkpoint.config = papers_config("llama-7b");
  checkpoint.type = DType::f16;
  const auto blocks = [&](const Use& use, double free) { return resident_blocks(use, checkpoint, free); };
  EXPECT_EQ(blocks({"eval", 2048}, 24e9), 32);
  EXPECT_EQ(blocks({"eval", 2048}, 1e9), 0);
  EXPECT_EQ(blocks({"eval", 2048, 0.5}, 24e9), blocks({"eval", 2048}, 12e9));
  EXPECT_LT(blocks({"eval", 16384}, 12e9), blocks({"eval", 2048}, 12e9));
  // The keys and values of 4,096 tokens take 4.3 GB, which is as much as ten blocks.
  EXPECT_NEAR(blocks({"text", 16}, 12e9) - blocks({"text", 4096}, 12e9), 10, 1);
}

TEST(WeightsDigest, AWeightThatIsNotFiniteIsNamed) {
  for (const float fault : {NAN, -INFINITY}) {
    const Checkpoint checkpoint = tiny_checkpoint("llama");
    digest_weights(checkpoint);
    as_tensor(checkpoint.tensors.at("model.layers.1.mlp.up_proj.weight"))[7][3].fill_(fault);
    EXPECT_THAT(refusal([&] { digest_weights(checkpoint); }), testing::HasSubstr("model.layers.1.mlp.up_proj.weight"));
  }
}

}  // namespace
}  // namespace vqround
