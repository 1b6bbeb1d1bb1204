#pragma once

#include "base/key_text.h"
#include "rounding/options.h"

namespace vqround {

/// Whose output tuning compares with the float model's.
enum class Target { model, block };

enum class Precision { automatic, fp32, bf16, fp16 };

struct TuneOptions {
  Learned rounding = Learned::none;
  Target objective = Target::model;
  int64_t steps = 0;
  int64_t batch = 1;
  double rate = 0.01;
  double scale_rate = 0;
  double gain_rate = 0;
  double temperature = 1;
  double regularizer = 0;
  bool adaptive = false;
  double warmup = 0.1;
  double beta_start = 20;
  double beta_end = 2;
  bool straight_through = false;
  bool harden = false;
  double soft_share = 1;
  Precision precision = Precision::automatic;
  double checkpoint_seconds = 600;
  int64_t vocabulary = 0;
  int64_t short_run = 0;
  bool back_off = false;
  bool ggml_scales = false;

  bool runs() const { return rounding != Learned::none && steps > 0; }

  static constexpr std::string_view section = "tune";
  static void declare_keys(auto& keys) {
    keys.add({"rounding", Release::v0_1,
              "What learns the rounding; fixed tunes only scales and gains, and none tunes nothing"},
             &TuneOptions::rounding, {"none", "codebook", "adaround", "lora", "kronecker", "fixed"});
    keys.add({"objective", Release::v0_2, "Distill the whole model, or reconstruct one block's output at a time"},
             &TuneOptions::objective, {"model", "block"});
    keys.add({"steps", Release::v0_1, "Tuning steps; with the block objective, for each block", "--steps"},
             &TuneOptions::steps, 0, 1 << 24);
    keys.add({"batch", Release::v0_2, "Windows in a step, which processes share out"}, &TuneOptions::batch, 1, 4096);
    keys.add({"rate", Release::v0_1, "Adam's learning rate"}, &TuneOptions::rate, 0, 1000);
    keys.add({"scale_rate", Release::v0_2, "The same for the logarithms of the grids' scales; at 0 they stay fixed"},
             &TuneOptions::scale_rate, 0, 10);
    keys.add({"gain_rate", Release::v0_2, "The same for the logarithms of the norms' gains; at 0 they stay fixed"},
             &TuneOptions::gain_rate, 0, 10);
    keys.add({"temperature", Release::v0_1, "Temperature of the distillation loss"}, &TuneOptions::temperature, 0.01,
             100);
    keys.add({"regularizer", Release::v0_1, "Weight of the term that pushes each rounding to 0 or 1"},
             &TuneOptions::regularizer, 0, 1000);
    keys.add({"adaptive", Release::v0_1,
              "Fit the rates to the steps, the rounding's also to the model's width, and the regularizer to the loss's "
              "gradient"},
             &TuneOptions::adaptive);
    keys.add({"warmup", Release::v0_1, "Share of the steps without the regularizer, over which an adaptive rate rises"},
             &TuneOptions::warmup, 0, 1);
    keys.add({"beta_start", Release::v0_1, "The regularizer's exponent at the first step"}, &TuneOptions::beta_start, 1,
             100);
    keys.add({"beta_end", Release::v0_1, "The regularizer's exponent at the last step"}, &TuneOptions::beta_end, 1,
             100);
    keys.add({"straight_through", Release::v0_1,
              "Run the model with hard weights while tuning, and take the gradient of the soft ones"},
             &TuneOptions::straight_through);
    keys.add({"harden", Release::v0_1, "Fix the most decided weights on a schedule, instead of all at the end"},
             &TuneOptions::harden);
    keys.add({"soft_share", Release::v0_1, "Share of the weights that is soft when that schedule starts"},
             &TuneOptions::soft_share, 0, 1);
    keys.add({"precision", Release::v0_1,
              "Operands of matrix products; auto takes the fastest that the hardware has, for calibration too"},
             &TuneOptions::precision, {"auto", "fp32", "bf16", "fp16"});
    keys.add(
        {"checkpoint_seconds", Release::v0_2, "Time between saves of what a stage would lose if the run were killed"},
        &TuneOptions::checkpoint_seconds, 0, 1e9);
    keys.add({"vocabulary", Release::v0_4,
              "Tokens, drawn by the teacher's predictions, that stand in for the vocabulary in a step; at 0 all count"},
             &TuneOptions::vocabulary, 0, 1 << 24);
    keys.add(
        {"short_run", Release::v0_4, "A run of fewer steps than this takes the adaptive rates of one with so many"},
        &TuneOptions::short_run, 0, 1 << 24);
    keys.add({"back_off", Release::v0_4,
              "Halve the rates, and what has been learned, whenever validation scores worse than before tuning"},
             &TuneOptions::back_off);
    keys.add({"ggml_scales", Release::v0_4,
              "On llama.cpp's types below 4 bits, tune scales and gains at rates that follow the width, unless you set "
              "others"},
             &TuneOptions::ggml_scales);
  }
};

/// Which models learn a scale for each input channel beside the clipping.
enum class Scaled { none, opt, all };

struct ClippingOptions {
  int64_t epochs = 0;
  double rate = 0.01;
  Scaled scaling = Scaled::none;
  double scale_rate = 0.005;

  static constexpr std::string_view section = "clipping";
  static void declare_keys(auto& keys) {
    keys.add({"epochs", Release::v0_2,
              "Passes over the windows in which each block learns its clipping; twice as many at 2 bits"},
             &ClippingOptions::epochs, 0, 10000);
    keys.add({"rate", Release::v0_2, "Adam's learning rate for the clipping"}, &ClippingOptions::rate, 0, 10);
    keys.add({"scaling", Release::v0_2, "Which models also learn a scale for each input channel"},
             &ClippingOptions::scaling, {"none", "opt", "all"});
    keys.add({"scale_rate", Release::v0_2, "Adam's learning rate for those scales"}, &ClippingOptions::scale_rate, 0,
             1);
  }
};

}  // namespace vqround
