#include "model/sampling.h"

#include "base/progress.h"

namespace vqround {

Tensor draw_tokens(const Tensor& logits, double temperature, Random& random) {
  if (temperature == 0) return logits.argmax(1).cpu();
  const Tensor cumulative = (logits / temperature).softmax(1).cumsum(1).cpu();
  const int64_t size = logits.size(1);
  Tensor tokens = at::empty({logits.size(0)}, at::kLong);
  for (int64_t row = 0; row < tokens.size(0); ++row) {
    const float* sums = cumulative.const_data_ptr<float>() + row * size;
    const double point = random.uniform() * sums[size - 1];
    tokens.data_ptr<int64_t>()[row] = std::upper_bound(sums, sums + size - 1, point) - sums;
  }
  return tokens;
}

Tensor sample(const Decoder& model, const Tensor& prompts, int64_t count, double temperature, Random& random,
              const std::function<bool(const Tensor&)>& goes_on) {
  const NoGradients no_gradients;
  const ModelConfig& config = *model.config;
  const std::array<int64_t, 4> shape = {prompts.size(0), config.kv_heads, prompts.size(1) + count, config.head_size};
  std::vector<KvCache> caches(config.blocks);
  for (KvCache& cache : caches) cache = {at::empty(shape, model.device()), at::empty(shape, model.device())};

  Tensor sampled = at::empty({prompts.size(0), count}, at::kLong);
  Tensor fresh = prompts;
  for (int64_t done = 0, start = 0; done < count; ++done) {
    const Tensor last = model.hidden(fresh, model.pass(start, fresh.size(1), model.device()), &caches).select(1, -1);
    const Tensor next = draw_tokens(model.logits(last), temperature, random);
    sampled.select(1, done).copy_(next);
    if (!goes_on(next)) return sampled.narrow(1, 0, done + 1);
    start += fresh.size(1);
    fresh = next.unsqueeze(1);
  }
  return sampled;
}

Tensor own_text_windows(const Decoder& model, std::optional<int32_t> first, int64_t count, int64_t length,
                        uint64_t seed) {
  const ModelConfig& config = *model.config;
  const int64_t window_bytes = 2 * config.blocks * config.kv_heads * config.head_size * length * sizeof(float);
  const int64_t batches = ceil_div(count, std::clamp<int64_t>(sampling_cache_bytes / window_bytes, 1, logit_rows));
  Random random(seed, "self");
  Tensor windows = at::empty({count, length}, at::kLong);
  for (int64_t row = 0; row < count; ++row) windows[row][0].fill_(first ? *first : random.below(config.vocabulary));

  Progress progress("sample text", count * (length - 1));
  for (const Tensor& batch : windows.chunk(batches)) {
    batch.slice(1, 1).copy_(sample(model, batch.slice(1, 0, 1), length - 1, 1, random, [&](const Tensor& tokens) {
      progress.advance(tokens.size(0));
      return true;
    }));
  }
  return windows;
}

}  // namespace vqround
