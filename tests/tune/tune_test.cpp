#include "tune/tune.h"

#include "kernels/buffer_pool.h"
#include "kernels/threads.h"
#include "quant/initializer.h"
#include "rounding/codebook.h"
#include "support/tensors.h"
#include "tune/distillation.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

class Tuning : public testing::Test {
 protected:
  Tuning() {
    set_threads(1);
    for (Initializer initializer(model, {}, {3}, {}, {}, at::kCPU); !initializer.done();) {
      for (const auto& [id, rounded] : initializer.next_block())
        rounding[id] = cluster(rounded, {64, 4, 3, true, true}, 0);
    }
  }

  Lessons lessons(int64_t count, uint64_t seed) const {
    return teach(model, whole_numbers({count, 48}, 96, seed).to(at::kLong), at::kCPU);
  }

  double unseen_divergence(const QuantizedLayers& layers) const {
    return mean_divergence(with_layers(model, layers), lessons(16, 9), at::kFloat);
  }

  Decoder model = load_decoder(tiny_checkpoint("llama"));
  Rounding rounding;
  TuneOptions options = {.rounding = Learned::codebook,
                         .steps = 100,
                         .rate = 1,
                         .regularizer = 0.1,
                         .adaptive = true,
                         .straight_through = true,
                         .harden = true,
                         .soft_share = 0.2,
                         .precision = Precision::fp32};
};

TEST_F(Tuning, TheFloatModelHasNoDivergenceFromItself) {
  EXPECT_NEAR(mean_divergence(model, lessons(30, 1), at::kFloat), 0, 1e-6);
}

TEST_F(Tuning, BringsUnseenTextCloserAndReportsTheStateThatItKeeps) {
  const double before = unseen_divergence(harden(rounding));
  const Tuned tuned = tune(model, rounding, lessons(100, 1), lessons(4, 2), options, 0);
  EXPECT_LT(unseen_divergence(tuned.layers), 0.9 * before);
  EXPECT_NEAR(mean_divergence(with_layers(model, tuned.layers), lessons(4, 2), at::kFloat), tuned.validation->after,
              1e-6);
}

TEST_F(Tuning, WorksWithProductsInBfloat16) {
  options.precision = Precision::bf16;
  const double before = unseen_divergence(harden(rounding));
  EXPECT_LT(unseen_divergence(tune(model, rounding, lessons(100, 1), lessons(4, 2), options, 0).layers), 0.9 * before);
}

TEST_F(Tuning, ARuinousRateLeavesTheInitialRounding) {
  options.rate = 1000;
  options.steps = 6;
  const QuantizedLayers start = harden(rounding);
  const Tuned tuned = tune(model, rounding, lessons(6, 1), lessons(4, 2), options, 0);
  EXPECT_EQ(tuned.validation->kept_step, 0);
  EXPECT_EQ(tuned.validation->after, tuned.validation->before);
  for (const auto& [id, layer] : start) EXPECT_TRUE(is_close(tuned.layers.at(id).codes, layer.codes, 0));
}

TEST_F(Tuning, StepsStopTakingMemoryFromTheSystem) {
  options.soft_share = 0.2;
  options.warmup = 0;
  const Lessons lesson = lessons(1, 1);
  Trainer trainer(model, rounding, options);
  const BufferPool pool;
  std::vector<int64_t> allocations;
  for (int64_t step = 0; step < 12; ++step) {
    trainer.find_gradients(lesson, step);
    trainer.update(step);
    allocations.push_back(BufferPool::allocations());
  }
  EXPECT_GT(allocations[1], 0);
  EXPECT_EQ(allocations[1], allocations.back());
}

TEST(Schedule, AnAdaptiveRateWalksEquallyFarAtAnyBudget) {
  const auto walk = [](int64_t steps) {
    const TuneOptions options = {.steps = steps, .rate = 1, .adaptive = true};
    double squares = 0;
    for (int64_t step = 0; step < steps; ++step) squares += std::pow(schedule(options, 64, step).rate, 2);
    return std::sqrt(squares);
  };
  EXPECT_NEAR(walk(100) / walk(5000), 1, 0.02);
}

TEST(Regularizer, ItsGradientEqualsAutograds) {
  SoftLayer layer;
  const Tensor count = whole_numbers({50, 4}, 5, 1);
  const Tensor center = uniform({50, 4}, 2);
  layer.members = {count, count * center};
  layer.cells.offsets = (normal({50, 4}, 3) * 0.3).requires_grad_();
  (count * (1 - (2 * (center + layer.cells.offsets).clamp(0, 1) - 1).abs().pow(3.5))).sum().backward();
  EXPECT_TRUE(is_close(regularizer_gradient(layer, 3.5), layer.cells.offsets.grad(), 1e-5));
}

}  // namespace
}  // namespace vqround
