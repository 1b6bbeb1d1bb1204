#pragma once

#include <functional>

#include "base/random.h"
#include "model/decoder.h"

namespace vqround {

/// A token for each row of `logits` [B, V], on the CPU. Temperature 0 takes the likeliest.
Tensor draw_tokens(const Tensor& logits, double temperature, Random& random);

/// Continues each of `prompts` [B, T] by up to `count` tokens with a KV cache, and returns the new ones, on the CPU.
/// `goes_on` sees each step's tokens [B] and may change them. It returns false to stop.
Tensor sample(const Decoder& model, const Tensor& prompts, int64_t count, double temperature, Random& random,
              const std::function<bool(const Tensor&)>& goes_on);

/// Takes a window's number and the token that was drawn for it, and returns the token that it gets.
using Steering = std::function<int32_t(int64_t, int32_t)>;

/// `count` windows [count, length] of the model's own text, at temperature 1. Each starts with `opening`, which is
/// shorter than they are, or with a random token if that is empty.
Tensor own_text_windows(const Decoder& model, const std::vector<int32_t>& opening, int64_t count, int64_t length,
                        uint64_t seed, const Steering& steer = nullptr);

/// What the cache takes for one sequence of `length` tokens.
int64_t cache_bytes(const ModelConfig& config, int64_t length);

/// The most memory that own_text_windows() gives to its KV cache, unless one window needs more.
constexpr int64_t sampling_cache_bytes = int64_t{1} << 30;

}  // namespace vqround
