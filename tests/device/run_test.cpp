// Whole runs and single steps on a device that is not the host.

#include <ATen/ops/eye.h>

#include <nlohmann/json.hpp>

#include "device/on_device.h"
#include "device/tf32.h"
#include "device/transfer.h"
#include "eval/choices.h"
#include "files/json.h"
#include "kernels/cuda/threads.h"
#include "model/nn/recurrence.h"
#include "model/nn/sampling.h"
#include "model/spec/family.h"
#include "model/spec/layout.h"
#include "pipeline/quantize.h"
#include "recipe/recipe_json.h"
#include "rounding/kmeans.h"
#include "solver/columns.h"
#include "solver/rows.h"
#include "stages/cluster.h"
#include "stages/parts/choose_grid.h"
#include "tune/distillation.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

/// Every family and every grid type, in pairs. A family that wraps another's decoder runs none of its own code.
std::vector<Case> families_and_types() {
  const std::set<std::string_view> wrappers = {
      "gemma3",      "gemma4", "gemma4_unified", "mistral3",  "qwen2_5_vl",     "qwen3_vl", "qwen3_5",
      "qwen3_5_moe", "qwen4",  "qwen4_moe",      "qwen4_exp", "qwen4_exp_text", "kimi_k2",  "glm4_moe_lite"};
  std::vector<Family> families = all_families();
  std::erase_if(families, [&](const Family& family) { return wrappers.contains(family.type); });
  std::vector<Case> cases;
  for (size_t i = 0; i < std::max(families.size(), grid_types().size()); ++i) {
    const std::string type(grid_types()[i % grid_types().size()].name);
    cases.push_back({std::string(families[i % families.size()].type),
                     i % 2 == 0 ? "default" : "best",
                     {{"grid.type", type}},
                     i % 3 == 0});
  }
  return cases;
}

const std::vector<Case> other_kinds = {
    {.changes = {{"tune.vocabulary", "16"}}, .shape = R"({"tie_word_embeddings": true})"},
    {"mistral", "best", {{"grid.bits", "3.5"}, {"grid.group_size", "16"}}, true},
    {"opt", "quarot-vqround", {{"tune.batch", "2"}}, true},
    {"opt", "omniquant-vqround", {{"clipping.epochs", "1"}, {"tune.rounding", "lora"}}, true},
    {"llama", "default", {{"grid.type", "Q4_0"}, {"grid.head", "Q5_0"}}, true},
    {"llama", "default", {{"grid.size", "Q4_K_M"}}, false},
    {"gemma4_text", "best", {{"grid.bits", "8"}, {"init.compact", "false"}}, true},
    {"qwen3_5_moe_text", "best", {}, true},
    {.family = "qwen3_moe",
     .changes = {{"grid.size", "Q4_K_M"}},
     .shape = R"({"norm_topk_prob": true, "hidden_size": 64})"},
    {.family = "mixtral", .changes = {{"grid.type", "Q4_0"}}, .on_twins = true},
    {"qwen3", "kronecker", {{"codebook.start", "kaiming"}, {"grid.bits", "8"}}, false},
    {.preset = "best", .on_twins = true},
    {.changes = {{"grid.type", "Q2_K"}}, .on_twins = true},
    {.family = "qwen3_moe",
     .changes = {{"grid.size", "IQ2_M"}},
     .shape = R"({"norm_topk_prob": true, "moe_intermediate_size": 256})"},
    {.changes = {{"grid.type", "IQ3_XXS"}}, .on_twins = true},
    {.changes = {{"grid.type", "NVFP4"}}, .spills = true, .on_twins = true}};

/// The larger of the relative gaps between two runs' soft and hard perplexities after a stage.
double gap_after(const std::string& stage, const QuantizeResult& one, const QuantizeResult& other) {
  const auto of = [&](const QuantizeResult& result) {
    return *std::ranges::find(result.soft_eval, stage, &SoftEval::after);
  };
  return std::abs(of(one).soft / of(other).soft - 1) + std::abs(of(one).hard / of(other).hard - 1);
}

/// The sum of the relative errors that a finished `run` has left in the layers of the first block. That block has the
/// same inputs on any device.
double first_block_error(const DeviceRun& run) {
  const Json trace = read_json(run.job.plan.out / "vqround-trace.json");
  double sum = 0;
  for (const Json& layer : trace.at("layers")) sum += layer.at("block") == 0 ? layer.at("error").get<double>() : 0;
  return sum;
}

/// From one start, only the order of sums differs between devices.
constexpr double tuning_tolerance = 1e-3;

class WholeRuns : public OnDevice {
 protected:
  /// The case without validation, which could hide a tuning that went wrong, and with tuning at 8 bits too.
  static Case unvalidated(Case c) {
    c.changes["calibration.validation_share"] = "0";
    // Q6_K falls back to Q8_0 for short rows.
    const std::string type = c.changes.contains("grid.type") ? c.changes.at("grid.type") : "";
    // On so fine a grid and so few tokens, the drift of one of them can outweigh all the rounding.
    if (type == "Q8_0" || type == "Q6_K") c.changes.insert({{"init.compact", "false"}, {"init.drift", "0"}});
    return c;
  }

  /// What the CPU makes of the start and the codebooks that `run` has stored.
  QuantizeResult tuned_on_cpu(const Case& c, const DeviceRun& run) {
    for (const auto& folder : std::filesystem::directory_iterator(run.job.store)) {
      const std::string name = folder.path().filename();
      if (name.starts_with("tune-") || name.starts_with("teacher-")) remove_all(folder);
    }
    return start(c, at::kCPU, run.job.plan.work_dir).finish();
  }

  void expect_as_on_cpu(const std::vector<Case>& cases) {
    for (const Case& given : cases) {
      const Case c = unvalidated(given);
      SCOPED_TRACE(testing::PrintToString(c));
      const DeviceRun run = start(c, device);
      const QuantizeResult actual = run.finish();
      ASSERT_EQ(actual.soft_eval.size(), 3U);
      // Another order of summing may flip a few roundings of the solver, and all that follows from them.
      // So this finds only gross faults, and the test of the solver's loss below finds the others.
      const DeviceRun on_cpu = start(c, at::kCPU);
      const QuantizeResult alone = on_cpu.finish();
      EXPECT_NEAR(first_block_error(run) / first_block_error(on_cpu), 1, 0.15);
      // A few tokens that go to other experts can make the KL ten times as large, on either device.
      if (!has_experts(run.job.checkpoint.config)) {
        EXPECT_LT(actual.eval.at(0).kl.value_or(NAN) / alone.eval.at(0).kl.value_or(NAN), 3);
      }
      const QuantizeResult expected = tuned_on_cpu(c, run);
      EXPECT_THAT(expected.reused,
                  testing::AllOf(testing::Contains("cluster"), testing::Not(testing::Contains("tune"))));
      EXPECT_LT(gap_after("tune", actual, expected), tuning_tolerance);
    }
  }
};

TEST_F(WholeRuns, EveryFamilyAndGridTypeGivesWhatTheCpuGives) { expect_as_on_cpu(families_and_types()); }

TEST_F(WholeRuns, EveryKindOfRunGivesWhatTheCpuGives) { expect_as_on_cpu(other_kinds); }

TEST_F(OnDevice, TheSolversLossOnAFixedHessianIsThatOfTheCpu) {
  const Tensor weight = normal({64, 256}, 1), inputs = normal({1024, 32}, 2).mm(normal({32, 256}, 3));
  const Tensor products = inputs.t().mm(inputs) + 1024 * at::eye(256);
  const InitOptions options = preset_settings("default").init;
  for (const GridTraits& traits : grid_types()) {
    const GridOptions grid = GridOptions{.bits = 3, .search = true, .type = traits.type}.of({});
    const auto loss_on = [&](Device where, bool solves) {
      const Hessian hessian = factorize(upload(products, where).clone(), options, ordering_for(grid));
      const Tensor rows = upload(weight, where);
      const Grid fitted = fit_grid(rows, column_importance(hessian), grid, {});
      const Quantized rounded =
          harden(solves ? solve_columns(rows, hessian, fitted, options) : round_nearest(rows, fitted));
      const Tensor error = dequantize(rounded.codes, rounded.grid).cpu() - weight;
      return error.mm(products).mul(error).sum().item<double>();
    };
    // The loss is a sum over 16,384 weights, so a few that round the other way move it by far less than this.
    const double expected = loss_on(at::kCPU, true), tolerance = 0.05;
    EXPECT_NEAR(loss_on(device, true) / expected, 1, tolerance) << traits.name;
    EXPECT_GT(loss_on(device, false) / expected, 1 + 10 * tolerance) << traits.name;
  }
}

TEST_F(OnDevice, ABatchOfMatricesIsSolvedAsEachAlone) {
  constexpr int64_t batch = 3;
  const Tensor weight = normal({batch, 8, 256}, 1),
               inputs = normal({batch, 400, 256}, 2) * (uniform({batch, 1, 256}, 3) + 0.2);
  const InitOptions options = preset_settings("default").init;
  for (const GridType type : {GridType::integer, GridType::q4_k, GridType::iq2_xs}) {
    const GridOptions grid = GridOptions{.bits = 3, .search = true, .type = type}.of({});
    const auto codes_of = [&](const Tensor& rows, const Tensor& x, Device where) {
      const Hessian hessian = factorize(x.mT().matmul(x).to(where), options, ordering_for(grid));
      const Tensor near = rows.flatten(0, -2).to(where);
      return harden(solve_columns(near, hessian, fit_grid(near, column_importance(hessian), grid, {}), options))
          .codes.cpu();
    };
    const Tensor together = codes_of(weight, inputs, device).unflatten(0, {batch, -1});
    // A near tie that goes the other way changes the rest of its row, but no other row.
    for (int64_t i = 0; i < batch; ++i)
      EXPECT_GE((together[i] == codes_of(weight[i], inputs[i], at::kCPU)).all(1).sum().item<int64_t>(), 6) << i;
  }
}

TEST_F(OnStandIn, OperatorsHardlyGrowWithTheNumberOfExperts) {
  const auto operators_with = [&](int experts) {
    const DeviceRun run = start({.family = "qwen3_moe",
                                 .changes = {{"calibration.data", "text"}},
                                 .shape = strfmt(R"({{"num_experts": {}}})", experts),
                                 .scores = Measuring::none},
                                device);
    const int64_t before = operator_count();
    run.finish();
    return operator_count() - before;
  };
  EXPECT_LT(operators_with(32), 1.5 * operators_with(4));
}

TEST_F(WholeRuns, ABrokenGradientIsBeyondTheTolerance) {
  if (device.is_cuda()) GTEST_SKIP() << "this needs the stand-in";
  const Case c = unvalidated({});
  const DeviceRun run = start(c, device);
  break_kernel(typeid(cuda::AddGradient));
  const QuantizeResult actual = run.finish();
  EXPECT_GT(gap_after("tune", actual, tuned_on_cpu(c, run)), 2 * tuning_tolerance);
}

TEST_F(OnStandIn, MostOfInitializationIsInTf32AndNoWorseForIt) {
  const Case c = {
      .changes = {{"calibration.samples", "64"}, {"calibration.validation_share", "0.1"}, {"tune.steps", "1"}},
      .scores = Measuring::none};
  const DeviceRun exact = start(c, device);
  const double kl = exact.finish().validation->before;
  // The text stays, and all else is made again.
  for (const auto& folder : std::filesystem::directory_iterator(exact.job.store)) {
    if (folder.is_directory() && !folder.path().filename().string().starts_with("text-")) remove_all(folder);
  }
  const Tf32Emulation products;
  // Other roundings make another KL, by chance alone.
  EXPECT_LT(start(c, device, exact.job.plan.work_dir).finish().validation->before, 1.2 * kl);
  EXPECT_GT(products.in_tf32, 2 * products.in_fp32);
  EXPECT_GT(products.in_fp32, 0);
}

TEST_F(OnStandIn, ARecurrenceGoesBackwardWithoutTf32) {
  const auto gradient_on = [](Device where) {
    const Tensor key = (normal({1, 2, 70, 8}, 1) / 4).to(where).requires_grad_();
    const Tensor strength = uniform({1, 2, 70}, 2).to(where);
    const Tf32Products around_it;
    // The stand-in refuses to solve a triangular system with TF32 on.
    const DeltaInputs inputs = {.query = key * 2,
                                .key = key,
                                .value = key.sin(),
                                .log_decay = -strength,
                                .strength = strength,
                                .state = at::zeros({1, 2, 8, 8}, where)};
    in_full_precision(chunked_delta_rule, inputs).values.square().sum().backward();
    EXPECT_TRUE(uses_tf32());
    return key.grad().cpu();
  };
  EXPECT_TRUE(is_close(gradient_on(device), gradient_on(at::kCPU), 1e-5));
}

TEST_F(OnDevice, RowsMakeUpForOneAnotherAsOnTheCpu) {
  const Tensor weight = normal({40, 16}, 1);
  const Tensor gradients = normal({200, 4}, 2).mm(normal({4, 40}, 3)) + normal({200, 40}, 4);
  const GridOptions grid = {3};
  const auto solved = [&](Device where) {
    const auto nearest = [&](const Tensor& rows) { return round_nearest(rows, fit_grid(rows, {}, grid, {})); };
    const Rounded rounded = solve_rows(weight.clone().to(where), {gradients.t().mm(gradients)}, 0.1, grid, nearest);
    return dequantize(harden(rounded).codes, rounded.grid).cpu();
  };
  EXPECT_TRUE(is_close(solved(device), solved(at::kCPU), 1e-4));
}

TEST_F(OnDevice, SampledTextDoesNotDependOnTheBatch) {
  for (const char* family : {"llama", "mistral"}) {
    const Decoder model = load_decoder(tiny_checkpoint(family));
    const Tensor expected = own_text_windows(model, {}, 7, 12, 0);
    for (const int64_t batch : {2, 7})
      EXPECT_TRUE(is_close(own_text_windows(model.to(device), {}, 7, 12, 0, nullptr, {batch}), expected, 0)) << batch;
    // Halved precision moves a few draws across a boundary, and the window then goes its own way.
    const Tensor halved = own_text_windows(model.to(device), {}, 7, 12, 0, nullptr, {7, at::kHalf});
    EXPECT_GT((halved == expected).to(at::kFloat).mean().item<double>(), 0.7);
  }
}

TEST_F(OnDevice, KmeansTrainsOnTheSamePointsAsOnTheCpu) {
  const Tensor vectors = normal({3000, 4}, 1);
  EXPECT_TRUE(is_close(kmeans(vectors.to(device), 4, 3, 1ULL << 40).centroids.cpu(),
                       kmeans(vectors, 4, 3, 1ULL << 40).centroids, 1e-2));
}

TEST_F(OnStandIn, AStepNeverMakesTheHostWait) {
  const std::vector<std::tuple<std::string, std::string, Changes, ScalarType>> cases = {
      {"llama", "best", {}, at::kBFloat16},
      {"llama", "default", {{"tune.vocabulary", "16"}}, at::kBFloat16},
      {"llama", "paper", {}, at::kHalf},
      {"llama", "default", {{"grid.type", "Q2_K"}}, at::kBFloat16},
      {"llama", "default", {{"grid.type", "IQ4_XS"}}, at::kBFloat16},
      {"qwen3_5_text", "default", {}, at::kBFloat16},
      {"gemma4_text", "default", {}, at::kBFloat16}};
  for (auto [family, preset, changes, precision] : cases) {
    changes["tune.warmup"] = "0";
    changes["init.gradient_windows"] = "0";
    const auto [job, planned] = start({family, preset, changes}, device);
    const Settings& settings = job.settings();
    const TokenBatch windows = calibration_batch(job, planned);
    const Context context = planned.with_windows(windows);
    const FloatModel source = {job.checkpoint, load_decoder(job.checkpoint)};
    const Decoder& model = source.decoder;
    const ModelGrid grid = {model.config, choose_grid(model, settings.grid, settings.mix, job.budget, context),
                            job.scale_types};
    const Clustered clustered = ClusterStage(context).run(InitializeStage(context).run(source, grid, {}));
    Student student;
    SpillAllocator allocator(device, {}, {});
    for (const Block& block : model.blocks) {
      clustered.layers(block.index, [&](MatrixId id, SoftLayer layer) {
        add_layer(student, id, std::move(layer), allocator, true);
      });
      add_norms(student, block, &model.final_norm, device);
    }
    const Distillation objective(as_student(model, student), {windows, model.hidden(windows.tokens), model.head},
                                 {.device = device, .kept_blocks = 1}, 1, precision, settings.tune.vocabulary);
    Trainer trainer(student, objective, settings.tune, context.processes);

    const int64_t before = host_waits();
    const Tensor loss = trainer.find_gradients({0, 1}, 0);
    trainer.update(0);
    EXPECT_EQ(host_waits(), before) << preset;
    EXPECT_GT(loss.item<double>(), 0);
    EXPECT_GT(host_waits(), before);
  }
}

TEST_F(OnDevice, ChoicesScoreAsOnTheCpu) {
  const Decoder model = load_decoder(tiny_checkpoint("mistral"));
  const std::vector<Question> questions = {{{{{1, 2, 3, 4, 5, 6, 7, 8, 9}, 3, 1}, {{1, 2, 3, 7}, 1, 1}}, 0}};
  const std::vector<double> expected = score_choices(model, questions)[0];
  EXPECT_THAT(score_choices(model.to(device, 1), questions)[0],
              testing::Pointwise(testing::DoubleNear(1e-3), expected));
}

}  // namespace
}  // namespace vqround
