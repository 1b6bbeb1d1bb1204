#include "model/sampling.h"

#include "base/progress.h"

namespace vqround {
namespace {

/// Whether longrope changes to its other speeds at a sequence of `length` tokens, which the cached keys did not have.
bool outdates_cache(const ModelConfig& config, int64_t length) {
  return std::ranges::any_of(config.ropes, [&](const Rope& rope) {
    return rope.type == RopeType::longrope && rope.changes_at(length) && !rope.changes_at(length - 1);
  });
}

}  // namespace

int64_t cache_bytes(const ModelConfig& config, int64_t length) {
  int64_t values = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) values += cached_values(branch.mixer);
  }
  return values * length * int64_t{sizeof(float)};
}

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
  GenerationCache cache = {prompts.size(1) + count};
  Tensor sampled = at::empty({prompts.size(0), count}, at::kLong);
  Tensor fresh = prompts;
  for (int64_t done = 0, start = 0; done < count; ++done) {
    if (start > 0 && outdates_cache(*model.config, start + 1)) {
      fresh = at::cat({prompts, sampled.narrow(1, 0, done)}, 1);
      start = 0;
    }
    Pass pass = model.pass(start, fresh.size(1), model.device());
    pass.cache = &cache;
    const Tensor last = model.hidden({fresh}, pass).select(1, -1);
    const Tensor next = draw_tokens(model.logits(last), temperature, random);
    const bool is_last = !goes_on(next);
    sampled.select(1, done).copy_(next);
    if (is_last) return sampled.narrow(1, 0, done + 1);
    start += fresh.size(1);
    fresh = next.unsqueeze(1);
  }
  return sampled;
}

Tensor own_text_windows(const Decoder& model, const std::vector<int32_t>& opening, int64_t count, int64_t length,
                        uint64_t seed, const Steering& steer) {
  const ModelConfig& config = *model.config;
  const int64_t window_bytes = cache_bytes(config, length);
  const int64_t batches = ceil_div(count, std::clamp<int64_t>(sampling_cache_bytes / window_bytes, 1, logit_rows));
  Random random(seed, "self");
  Tensor windows = at::empty({count, length}, at::kLong);
  for (int64_t row = 0; row < count && opening.empty(); ++row) windows[row][0].fill_(random.below(config.vocabulary));
  if (!opening.empty()) windows.slice(1, 0, std::ssize(opening)).copy_(at::tensor(opening));

  const int64_t given = std::max<int64_t>(std::ssize(opening), 1);
  Progress progress("sample text", count * (length - given));
  for (int64_t first_row = 0; const Tensor& batch : windows.chunk(batches)) {
    batch.slice(1, given).copy_(
        sample(model, batch.slice(1, 0, given), length - given, 1, random, [&](const Tensor& tokens) {
          int64_t* drawn = tokens.data_ptr<int64_t>();
          for (int64_t row = 0; steer && row < tokens.size(0); ++row)
            drawn[row] = steer(first_row + row, static_cast<int32_t>(drawn[row]));
          progress.advance(tokens.size(0));
          return true;
        }));
    first_row += batch.size(0);
  }
  return windows;
}

}  // namespace vqround
