// A stage must not read a key that its digest lacks, or a work directory would hand out the result of another recipe.

#include <nlohmann/json.hpp>

#include "device/on_device.h"
#include "recipe/keys.h"
#include "recipe/recipe_json.h"
#include "stages/parts/stage.h"

namespace vqround {
namespace {

/// Another value for every key, which changes the result of at least one of the cases below.
const Changes other_values = {{"transform.rotate", "true"},
                              {"transform.tie_tolerance", "0.4"},
                              {"calibration.init_tokens", "0"},
                              {"init.trials", "2"},
                              {"tune.vocabulary", "8"},
                              {"tune.short_run", "0"},
                              {"tune.back_off", "false"},
                              {"grid.type", "Q5_0"},
                              {"grid.size", "Q3_K_M"},
                              {"grid.head", "Q8_0"},
                              {"grid.portable", "false"},
                              {"grid.by_rules", "true"},
                              {"grid.all_parts", "false"},
                              {"grid.types", "Q4_0,Q8_0"},
                              {"tune.ggml_scales", "false"},
                              {"grid.bits", "2.5"},
                              {"grid.layer_bits", "down_proj=8"},
                              {"grid.group_size", "16"},
                              {"grid.symmetric", "true"},
                              {"grid.search", "false"},
                              {"calibration.data", "self"},
                              {"calibration.samples", "5"},
                              {"calibration.seqlen", "12"},
                              {"calibration.seed", "3"},
                              {"calibration.spread", "false"},
                              {"calibration.chat_template", "false"},
                              {"calibration.bos", "false"},
                              {"calibration.pack", "false"},
                              {"calibration.skip_untrained", "false"},
                              {"calibration.tune_share", "0.2"},
                              {"calibration.validation_share", "0.3"},
                              {"calibration.reclaim", "false"},
                              {"init.compensate", "false"},
                              {"init.inputs", "float"},
                              {"init.damping", "1"},
                              {"init.order", "false"},
                              {"init.drift", "1"},
                              {"init.balance", "false"},
                              {"init.sweeps", "0"},
                              {"init.remainder", "fraction"},
                              {"init.gradient_windows", "1"},
                              {"init.output_damping", "0.1"},
                              {"init.first_token", "false"},
                              {"init.column_scales", "false"},
                              {"init.compact", "false"},
                              {"clipping.epochs", "2"},
                              {"clipping.rate", "0.5"},
                              {"clipping.scaling", "all"},
                              {"clipping.scale_rate", "0.1"},
                              {"codebook.size", "64"},
                              {"codebook.dim", "2"},
                              {"codebook.shared_weights", "0"},
                              {"codebook.iterations", "5"},
                              {"codebook.signs", "false"},
                              {"codebook.keep_remainder", "false"},
                              {"codebook.start", "kaiming"},
                              {"tune.rounding", "lora"},
                              {"tune.objective", "block"},
                              {"tune.steps", "2"},
                              {"tune.batch", "2"},
                              {"tune.rate", "3"},
                              {"tune.scale_rate", "0.1"},
                              {"tune.gain_rate", "0.1"},
                              {"tune.temperature", "3"},
                              {"tune.regularizer", "5"},
                              {"tune.adaptive", "false"},
                              {"tune.warmup", "0.9"},
                              {"tune.beta_start", "3"},
                              {"tune.beta_end", "9"},
                              {"tune.straight_through", "false"},
                              {"tune.harden", "false"},
                              {"tune.soft_share", "0.5"},
                              {"tune.precision", "bf16"},
                              {"tune.checkpoint_seconds", "5"},
                              {"seed", "1"}};

class StageKeys : public OnDevice {
 protected:
  /// Changes each key that starts with one of `prefixes` in turn. A run that finds the work of all runs before it must
  /// give the bytes of one that finds none.
  void expect_no_stale_result(Case usual, const std::vector<std::string>& prefixes) {
    usual.scores = Measuring::none;
    // Without validation, a tuning that was wrongly reused cannot hide behind its start.
    usual.changes.insert({{"calibration.data", "text"}, {"calibration.validation_share", "0"}});
    const DeviceRun first = start(usual, at::kCPU);
    first.finish();
    int changed = 0;
    for (const auto& [key, value] : other_values) {
      if (std::ranges::none_of(prefixes,
                               [&, &name = key](const std::string& prefix) { return name.starts_with(prefix); }))
        continue;
      Case other = usual;
      other.changes[key] = value;
      if (key == "init.inputs") other.changes["init.drift"] = "0";
      const DeviceRun alone = start(other, at::kCPU), after = start(other, at::kCPU, first.job.plan.work_dir);
      alone.finish();
      after.finish();
      EXPECT_TRUE(after.output() == alone.output()) << key;
      changed += alone.output() != first.output() ? 1 : 0;
    }
    EXPECT_GT(changed, std::ssize(prefixes) / 2);
  }
};

TEST_F(StageKeys, EveryKeyIsTried) {
  for (const Key& key : recipe_keys()) EXPECT_TRUE(other_values.contains(key.name)) << key.name;
}

TEST_F(StageKeys, NoKeyOfTheUsualRunLeavesAStaleResult) {
  expect_no_stale_result({}, {"transform.", "grid.b", "grid.layer", "grid.group", "grid.sym", "grid.search",
                              "grid.type", "calibration.", "init.", "codebook.", "tune.", "seed"});
}

TEST_F(StageKeys, NoKeyOfASizeDoes) {
  expect_no_stale_result({.changes = {{"grid.size", "Q4_K_M"}, {"tune.steps", "0"}},
                          .shape = R"({"hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 1})"},
                         {"grid.size", "grid.head", "grid.portable", "grid.by_rules", "grid.types", "grid.layer",
                          "grid.search", "calibration.re", "init.d", "init.order", "seed"});
}

TEST_F(StageKeys, NoKeyOfAFractionalWidthDoes) {
  expect_no_stale_result({.preset = "gptq", .changes = {{"grid.bits", "3.5"}}},
                         {"grid.b", "grid.group", "calibration.s", "seed"});
}

TEST_F(StageKeys, NoKeyOfLearnedClippingDoes) {
  expect_no_stale_result({"opt", "omniquant", {{"clipping.epochs", "1"}}},
                         {"clipping.", "tune.batch", "tune.precision", "seed"});
}

TEST(Stages, HaveNamesOfTheirOwnAndTheTimesThatRecordsAlwaysHad) {
  std::set<std::string_view> names;
  for (const StageKind* stage : all_stages()) EXPECT_TRUE(names.insert(stage->name).second) << stage->name;
  std::vector<std::string> timed;
  for (const StageTime& time : StageLog().times) timed.push_back(time.stage);
  EXPECT_THAT(timed, testing::ElementsAre("transform", "initialize", "cluster", "teacher", "tune", "export"));
}

}  // namespace
}  // namespace vqround
