#pragma once

#include <functional>

#include "base/random.h"
#include "model/nn/decoder.h"

namespace vqround {

/// A token for each row of `logits` [B, V], on their device. Temperature 0 takes the likeliest.
Tensor draw_tokens(const Tensor& logits, double temperature, Random& random);

/// Continues each of `prompts` [B, T] by up to `count` tokens with a KV cache, and returns the new ones, on the CPU.
/// `goes_on` sees each step's tokens [B] and may change them. It returns false to stop.
Tensor sample(const Decoder& model, const Tensor& prompts, int64_t count, double temperature, Random& random,
              const std::function<bool(const Tensor&)>& goes_on);

/// Takes a window's number and the token that was drawn for it, and returns the token that it gets.
using Steering = std::function<int32_t(int64_t, int32_t)>;

/// How own_text_windows() computes. Neither changes the random numbers that it draws.
struct Sampler {
  int64_t batch = 0;  ///< The most windows that are sampled together. Zero means usual_sampling_batch().
  /// Of the products and, on a GPU, the cache. In the type that the weights are stored in, they need no converting.
  ScalarType precision = at::kFloat;
};

/// `count` windows [count, length] of the model's own text, at temperature 1. Each starts with `opening`, which is
/// shorter than they are, or with a random token if that is empty.
Tensor own_text_windows(const Decoder& model, const std::vector<int32_t>& opening, int64_t count, int64_t length,
                        uint64_t seed, const Steering& steer = nullptr, const Sampler& sampler = {});

/// How many values the cache holds for one sequence of `length` tokens.
int64_t cache_values(const ModelConfig& config, int64_t length);

/// As many windows as have 1 GiB of cache in fp32, and one at least. That is enough to keep a CPU busy.
int64_t usual_sampling_batch(const ModelConfig& config, int64_t length);

}  // namespace vqround
