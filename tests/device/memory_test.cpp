// The memory plan against the stand-in's count of live bytes, and runs whose device runs out of memory.

#include <ranges>

#include "base/strings.h"
#include "device/on_device.h"
#include "stages/parts/stage.h"
#include "vqround/error.h"

namespace vqround {
namespace {

using testing::HasSubstr;

struct Usage {
  int64_t allocations = 0;
  int64_t peak = 0;
};

/// Finishes `run`, and returns what each stage took of the stand-in.
std::map<std::string, Usage> usage_of(const DeviceRun& run) {
  std::map<std::string, Usage> stages;
  const AllocationWatch watch([&](int64_t live) {
    Usage& usage = stages[run.context.log->running];
    usage = {usage.allocations + 1, std::max(usage.peak, live)};
    return true;
  });
  run.finish();
  return stages;
}

/// A model whose weights take most of the memory, and one whose activations do.
Case wide(Case c) {
  c.shape = R"({"hidden_size": 96, "intermediate_size": 256, "ffn_dim": 256, "head_dim": 24, "vocab_size": 1024})";
  c.changes.insert({{"calibration.data", "text"}, {"tune.precision", "bf16"}, {"tune.steps", "2"}});
  c.stored = at::kHalf;
  c.scores = Measuring::none;
  return c;
}

Case long_windows(Case c, int blocks = 6) {
  c.shape = strfmt(
      R"({{"hidden_size": 64, "intermediate_size": 160, "ffn_dim": 256, "head_dim": 16, "vocab_size": 128, "vocab_size_per_layer_input": 128,
                        "max_position_embeddings": 1024, "sliding_window": 1024{}}})",
      c.family.starts_with("gemma") ? "" : strfmt(R"(, "num_hidden_layers": {})", blocks));
  c.changes.insert(
      {{"calibration.data", "text"}, {"calibration.seqlen", "256"}, {"tune.steps", "2"}, {"tune.precision", "bf16"}});
  c.changes.insert({"calibration.init_tokens", "0"});
  c.stored = at::kBFloat16;
  c.scores = blocks == 2 ? Measuring::of_the_output : Measuring::none;
  return c;
}

/// The plan takes each part's largest need over all blocks, so it can be exact only where the blocks are alike.
Case only_delta_nets() {
  Case c = long_windows({"qwen3_5_text", "default"}, 4);
  c.shape.insert(1,
                 R"("layer_types": ["linear_attention", "linear_attention", "linear_attention", "linear_attention"],)");
  return c;
}

Case with_draft_head() {
  Case c = only_delta_nets();
  c.changes["grid.size"] = "Q4_K_M";
  c.shape.insert(1, R"("mtp_num_hidden_layers": 1, "linear_key_head_dim": 16, "linear_value_head_dim": 16,)");
  return c;
}

/// Blocks of one kind from a family of the largest models, with sizes in about the proportions of the real ones.
Case of_large_family(const std::string& family, const std::string& shape) {
  Case c = long_windows({family, "default"}, 4);
  c.shape = strfmt("{}, {}}}", c.shape.substr(0, c.shape.size() - 1), shape);
  return c;
}

const std::string latent =
    R"("qk_nope_head_dim": 24, "qk_rope_head_dim": 8, "v_head_dim": 32, "first_k_dense_replace": 0)";
const std::string all_recurrent =
    R"("layer_types": ["linear_attention", "linear_attention", "linear_attention", "linear_attention"])";

class PlannedMemory : public OnStandIn, public testing::WithParamInterface<Case> {};

TEST_P(PlannedMemory, IsNeverBelowTheCountNorAFifthAbove) {
  const DeviceRun run = start(GetParam(), device);
  double counted = 0, planned = 0;
  std::string stages;
  for (const auto& [stage, usage] : usage_of(run)) {
    const double allowed = run.context.memory.of(stage).tensor_bytes;
    EXPECT_LE(usage.peak, allowed) << stage;
    counted = std::max<double>(counted, usage.peak);
    planned = std::max(planned, allowed);
    stages += strfmt("{} took {} of {:.0f}\n", stage, usage.peak, allowed);
  }
  EXPECT_LE(planned, 1.2 * counted) << stages;
  EXPECT_EQ(stages.find("draft took") != std::string::npos, run.job.checkpoint.draft != nullptr);
  EXPECT_EQ(live_bytes(), 0);
}

INSTANTIATE_TEST_SUITE_P(
    Runs, PlannedMemory,
    testing::Values(wide({}), wide({.spills = true}), long_windows({}), long_windows({.spills = true}, 2),
                    wide({"qwen3", "best", {{"grid.bits", "3.5"}, {"grid.group_size", "32"}}}),
                    long_windows({"qwen3", "best", {{"grid.bits", "3.5"}}}, 4),
                    long_windows({"gemma4_text", "default"}), long_windows({"opt", "paper"}, 4),
                    long_windows({"phi3", "paper-blockwise"}, 2), wide({"llama", "default", {{"grid.size", "Q4_K_M"}}}),
                    wide({"llama", "rtn"}), wide({"llama", "adaround"}),
                    wide({"opt", "omniquant", {{"clipping.epochs", "1"}}}), wide({.on_twins = true}),
                    wide({"llama",
                          "gptq",
                          {{"calibration.data", "self"},
                           {"calibration.chat_template", "false"},
                           {"calibration.seqlen", "24"},
                           {"calibration.samples", "96"}}}),
                    long_windows({"llama", "default", {{"tune.precision", "fp32"}}}, 4),
                    long_windows({"qwen3_moe", "default"}, 4), only_delta_nets(), with_draft_head()));

INSTANTIATE_TEST_SUITE_P(
    NewerMixers, PlannedMemory,
    testing::Values(
        of_large_family("gemma2", R"("num_hidden_layers": 4, "layer_types": null)"),
        of_large_family("gpt_oss", R"("intermediate_size": 64)"), of_large_family("deepseek_v3", latent),
        of_large_family("glm_moe_dsa", latent + R"(, "index_topk": 64)"),
        of_large_family("glm5_next", all_recurrent + R"(, "linear_head_dim": 32, "first_k_dense_replace": 0)"),
        of_large_family("deepseek_v4", R"("compress_ratios": [4, 4, 4, 4], "head_dim": 64, "index_topk": 16)"),
        of_large_family("qwen4_moe_text", all_recurrent + R"(, "indexer_head_dim": 16, "ple_layer_ids": [])"),
        of_large_family("nemotron_h",
                        R"("hybrid_override_pattern": "MMMM", "mamba_head_dim": 32, "ssm_state_size": 32)")));

TEST_F(OnStandIn, RunningOutOfMemoryInAnyStageChangesNoByte) {
  const std::vector<Case> cases = {{"llama", "best", {{"grid.bits", "3.5"}}},
                                   {"llama", "default", {{"grid.size", "Q4_K_M"}}},
                                   {"opt", "paper-blockwise"},
                                   with_draft_head()};
  std::set<std::string> survived;
  for (const Case& c : cases) {
    SCOPED_TRACE(testing::PrintToString(c));
    const DeviceRun unbroken = start(c, device);
    std::map<std::string, Usage> left = usage_of(unbroken);
    for (auto& [stage, usage] : left) usage.allocations = usage.allocations * 2 / 3 + 1;

    const DeviceRun run = start(c, device);
    const AllocationWatch watch([&](int64_t) { return --left.at(run.context.log->running).allocations != 0; });
    QuantizeResult result;
    const std::string said = said_during([&] { result = run.finish(); });
    for (const auto& [stage, usage] : left) {
      EXPECT_THAT(said, HasSubstr("ran out of memory in " + stage + ", which resumes"));
      survived.insert(stage);
    }
    EXPECT_EQ(run.output(), unbroken.output());
    EXPECT_THAT(result.reused, testing::IsEmpty());
    EXPECT_EQ(live_bytes(), 0);
  }
  // The statistics share one pass, which runs under the name of the stage with the most windows.
  for (const StageKind* stage : all_stages()) {
    if (stage->name == "curvature" || stage->name == "sensitivity") continue;
    EXPECT_THAT(survived, testing::Contains(stage->name));
  }
}

TEST_F(OnStandIn, ARunShrinksUntilItFitsOrSaysWhatToDo) {
  Case c = {.changes = {{"calibration.data", "text"}, {"calibration.seqlen", "64"}, {"calibration.samples", "3"}},
            .shape = R"({"num_hidden_layers": 4})",
            .scores = Measuring::none};
  const auto peak_of = [](const DeviceRun& run) {
    return std::ranges::max(usage_of(run) | std::views::values, {}, &Usage::peak).peak;
  };
  const DeviceRun roomy = start(c, device);
  const int64_t most = peak_of(roomy);
  c.spills = true;
  const int64_t least = peak_of(start(c, device));
  ASSERT_LT(least, 0.8 * most);
  c.spills = false;

  const DeviceRun hopeless = start(c, device);
  {
    const AllocationWatch watch([&](int64_t live) { return live < least; });
    EXPECT_THAT([&] { said_during([&] { hopeless.finish(); }); },
                testing::ThrowsMessage<Error>(HasSubstr("even with all that can be spilled")));
  }
  const DeviceRun resumed = start(c, device, hopeless.job.plan.work_dir);
  const AllocationWatch watch([&](int64_t live) { return live <= least; });
  EXPECT_THAT(said_during([&] { resumed.finish(); }), HasSubstr("ran out of memory"));
  EXPECT_EQ(resumed.output(), roomy.output());
}

}  // namespace
}  // namespace vqround
