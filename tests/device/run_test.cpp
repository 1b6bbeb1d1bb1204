// Whole runs and single steps on a device that is not the host.

#include "device/stand_in.h"
#include "eval/choices.h"
#include "kernels/threads.h"
#include "model/stored.h"
#include "pipeline/quantize.h"
#include "pipeline/stages/stages.h"
#include "support/files.h"
#include "support/tensors.h"
#include "tune/distillation.h"
#include "tune/trainer.h"
#include "weights/safetensors.h"

#include <nlohmann/json.hpp>

namespace vqround {
namespace {

using Changes = std::map<std::string, std::string>;

class OnDevice : public testing::Test {
 protected:
  OnDevice() : device(test_device()) { set_threads(1); }

  /// A run of a tiny model, which reads and scores a few letters.
  std::pair<Job, Context> start(const std::string& family, const std::string& preset, const Changes& changes,
                                Device where, bool spills) {
    // With a type, one matrix of each block has rows that a K type's blocks divide.
    const bool has_size = changes.contains("grid.size");
    const bool has_type = has_size || changes.contains("grid.type");
    const Format format = has_size ? Format::gguf : has_type ? Format::dequantized : Format::compressed_tensors;
    const Checkpoint checkpoint =
        tiny_checkpoint(family, has_type ? R"({"intermediate_size": 256, "eos_token_id": 0})" : "{}");
    const std::filesystem::path folder = scratch_.path() / std::to_string(++runs_);
    scratch_.write(folder / "model/config.json", json_document(*checkpoint.json));
    scratch_.write(folder / "model/tokenizer.json",
                   R"({"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false},
                       "model": {"type": "BPE", "vocab": {"a": 0, "b": 1, "c": 2, "ab": 3}, "merges": ["a b"]}})");
    std::vector<TensorSource> tensors;
    for (const auto& [name, stored] : checkpoint.tensors) {
      tensors.push_back(
          {name, stored.type, stored.shape, [bytes = stored.bytes](FileWriter& file) { file.write(bytes); }});
    }
    write_safetensors(folder / "model/model.safetensors", tensors);

    QuantizeRequest request = {folder / "model",
                               Recipe(preset),
                               {folder / "out", format},
                               {scratch_.write(folder / "text", "abcacbbacaabcbcaabbccabacbcbaacbac")}};
    request.eval_soft = true;
    Changes all = changes;
    all.insert({{"calibration.data", "self"},
                {"calibration.samples", "6"},
                {"calibration.seqlen", "16"},
                {"tune.steps", "3"},
                {"codebook.size", "32"},
                {"codebook.dim", "4"},
                {"codebook.iterations", "2"},
                {"tune.precision", "fp32"},
                {"tune.checkpoint_seconds", "0"}});
    for (const auto& [key, value] : all) request.recipe.set(key, value);
    const Job job = prepare(request, at::kCPU, Launch());
    Context context = context_for(job, ProcessGroup(where));
    const double limit = spills ? 0 : 1e12;
    context.memory = {job.checkpoint, job.settings(), {!where.is_cpu(), 1, true, {limit, limit}}};
    return {job, context};
  }

  Device device;

 private:
  ScratchFolder scratch_;
  int runs_ = 0;
};

TEST_F(OnDevice, EveryKindOfRunGivesWhatTheCpuGives) {
  const std::vector<std::tuple<std::string, std::string, Changes, bool>> cases = {
      {"llama", "default", {}, false},
      {"mistral", "best", {{"grid.bits", "3.5"}, {"grid.group_size", "16"}}, true},
      {"opt", "quarot-vqround", {{"tune.batch", "2"}}, true},
      {"opt", "omniquant-vqround", {{"clipping.epochs", "1"}, {"tune.rounding", "lora"}}, true},
      {"phi3", "best", {}, false},
      {"llama", "best", {{"grid.type", "Q5_K"}}, true},
      {"llama", "default", {{"grid.type", "IQ4_XS"}}, false},
      {"llama", "best", {{"grid.type", "NVFP4"}}, false},
      {"llama", "default", {{"grid.type", "Q4_0"}, {"grid.head", "Q5_0"}}, true},
      {"llama", "default", {{"grid.size", "Q4_K_M"}}, false},
      {"gemma4_text", "best", {{"grid.bits", "8"}}, true},
      {"qwen3", "kronecker", {{"codebook.start", "kaiming"}, {"grid.bits", "8"}}, false}};
  for (const auto& [family, preset, changes, spills] : cases) {
    const QuantizeResult expected = std::apply(run_recipe, start(family, preset, changes, at::kCPU, false));
    const QuantizeResult actual = std::apply(run_recipe, start(family, preset, changes, device, spills));
    ASSERT_EQ(actual.soft_eval.size(), 3U);
    for (size_t i = 0; i < 3; ++i) {
      // Another order of summing flips a few roundings, and all that follows from them.
      EXPECT_NEAR(actual.soft_eval[i].soft / expected.soft_eval[i].soft, 1, 0.05) << preset << i;
      EXPECT_NEAR(actual.soft_eval[i].hard / expected.soft_eval[i].hard, 1, 0.05) << preset << i;
    }
  }
}

TEST_F(OnDevice, AStepNeverMakesTheHostWait) {
  if (device.is_cuda()) GTEST_SKIP() << "only the stand-in counts the waits";
  const std::vector<std::tuple<std::string, std::string, Changes, ScalarType>> cases = {
      {"llama", "best", {}, at::kBFloat16},
      {"llama", "paper", {}, at::kHalf},
      {"llama", "default", {{"grid.type", "Q2_K"}}, at::kBFloat16},
      {"llama", "default", {{"grid.type", "IQ4_XS"}}, at::kBFloat16},
      {"gemma4_text", "default", {}, at::kBFloat16}};
  for (auto [family, preset, changes, precision] : cases) {
    changes["tune.warmup"] = "0";
    const auto [job, context] = start(family, preset, changes, device, false);
    const Settings& settings = job.settings();
    const TokenBatch windows = calibration_batch(job, context);
    const FloatModel source = {job.checkpoint, load_decoder(job.checkpoint)};
    const Decoder& model = source.decoder;
    const ModelGrid grid = choose_grid(job, source, windows, {}, context);
    const Clustered clustered = cluster(initialize(source, windows, grid, {}, settings, context), settings, context);
    Student student;
    SpillAllocator allocator = context.allocator(Phase::tune);
    for (const Block& block : model.blocks) {
      clustered.layers(block.index, [&](MatrixId id, SoftLayer layer) {
        add_layer(student, id, std::move(layer), allocator, true);
      });
      add_norms(student, block, &model.final_norm, device);
    }
    const Distillation objective(as_student(model, student), {windows, model.hidden(windows.tokens), model.head},
                                 {.device = device, .kept_blocks = 1}, 1, precision);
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
