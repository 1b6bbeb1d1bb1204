#include "model/nn/sampling.h"

#include <ATen/ops/searchsorted.h>

#include <span>

#include "base/progress.h"
#include "device/transfer.h"

namespace vqround {
namespace {

/// Whether longrope changes to its other speeds at a sequence of `length` tokens, which the cached keys did not have.
bool outdates_cache(const ModelConfig& config, int64_t length) {
  return std::ranges::any_of(config.ropes, [&](const Rope& rope) {
    return rope.type == RopeType::longrope && rope.changes_at(length) && !rope.changes_at(length - 1);
  });
}

/// Uniform numbers [count] in [0, 1), as doubles.
Tensor uniform_points(int64_t count, Random& random) {
  Tensor points = at::empty({count}, at::kDouble);
  for (double& point : std::span(points.data_ptr<double>(), count)) point = random.uniform();
  return points;
}

/// For each row of `logits` [B, V], the token whose probability holds that row's one of `points`.
Tensor tokens_at(const Tensor& logits, const Tensor& points) {
  const Tensor sums = logits.softmax(1).cumsum(1);
  const Tensor marks = upload(points, sums.device()).unsqueeze(1) * sums.slice(1, -1);
  return at::searchsorted(sums.slice(1, 0, -1).to(at::kDouble), marks, false, /*right=*/true).squeeze(1);
}

/// sample(), where `choose` takes a step's logits and its number, and gives its tokens.
Tensor continued(const Decoder& model, const Tensor& prompts, int64_t count, ScalarType precision,
                 const std::function<Tensor(const Tensor&, int64_t)>& choose,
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
    Pass pass = model.pass(start, fresh.size(1), model.device(), precision);
    pass.cache = &cache;
    const Tensor last = model.hidden({fresh}, pass).select(1, -1);
    const Tensor next = choose(model.head.logits(last, precision), done).cpu();
    const bool is_last = !goes_on(next);
    sampled.select(1, done).copy_(next);
    if (is_last) return sampled.narrow(1, 0, done + 1);
    start += fresh.size(1);
    fresh = next.unsqueeze(1);
  }
  return sampled;
}

}  // namespace

int64_t cache_values(const ModelConfig& config, int64_t length) {
  int64_t values = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches)
      values += traits_of(branch.mixer).cached_values * length + traits_of(branch.mixer).state_values;
  }
  return values;
}

int64_t usual_sampling_batch(const ModelConfig& config, int64_t length) {
  return std::clamp<int64_t>((int64_t{1} << 28) / cache_values(config, length), 1, logit_rows);
}

Tensor draw_tokens(const Tensor& logits, double temperature, Random& random) {
  if (temperature == 0) return logits.argmax(1).cpu();
  return tokens_at(logits / temperature, uniform_points(logits.size(0), random));
}

Tensor sample(const Decoder& model, const Tensor& prompts, int64_t count, double temperature, Random& random,
              const std::function<bool(const Tensor&)>& goes_on) {
  const auto choose = [&](const Tensor& logits, int64_t) { return draw_tokens(logits, temperature, random); };
  return continued(model, prompts, count, at::kFloat, choose, goes_on);
}

Tensor own_text_windows(const Decoder& model, const std::vector<int32_t>& opening, int64_t count, int64_t length,
                        uint64_t seed, const Steering& steer, const Sampler& sampler) {
  const ModelConfig& config = *model.config;
  Random random(seed, "self");
  Tensor windows = at::empty({count, length}, at::kLong);
  for (int64_t row = 0; row < count && opening.empty(); ++row) windows[row][0].fill_(random.below(config.vocabulary));
  if (!opening.empty()) windows.slice(1, 0, std::ssize(opening)).copy_(at::tensor(opening));

  const int64_t given = std::max<int64_t>(std::ssize(opening), 1);
  const int64_t steps = length - given;
  const int64_t usual = usual_sampling_batch(config, length);
  // Each window's numbers are drawn as if the batches were the usual ones, whatever they are.
  const Tensor points = at::empty({count, steps}, at::kDouble);
  for (const Tensor& some : points.chunk(ceil_div(count, usual)))
    some.t().copy_(uniform_points(some.numel(), random).view({steps, some.size(0)}));

  Progress progress("sample text", count * steps);
  for (int64_t first_row = 0;
       const Tensor& batch : windows.chunk(ceil_div(count, sampler.batch > 0 ? sampler.batch : usual))) {
    const auto choose = [&](const Tensor& logits, int64_t step) {
      return tokens_at(logits, points.narrow(0, first_row, batch.size(0)).select(1, step));
    };
    batch.slice(1, given).copy_(
        continued(model, batch.slice(1, 0, given), steps, sampler.precision, choose, [&](const Tensor& tokens) {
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
