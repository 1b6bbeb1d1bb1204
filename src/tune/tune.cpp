#include "tune/tune.h"

#include <cmath>
#include <numeric>

#include "base/log.h"
#include "base/progress.h"
#include "base/random.h"
#include "kernels/buffer_pool.h"
#include "tune/distillation.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

/// Keeps the hard-rounded state that scores best on windows that tuning never sees.
class Guard {
 public:
  Guard(const Trainer& trainer, const Rounding& rounding, const Lessons& held_out)
      : trainer_(trainer), rounding_(rounding), held_out_(held_out), best_(harden(rounding)) {
    scores_.before = scores_.after = score(best_);
  }

  void check(int64_t steps_done) {
    QuantizedLayers layers = harden(rounding_);
    last_ = score(layers);
    if (!(last_ < scores_.after)) return;
    best_ = std::move(layers);
    scores_.after = last_;
    scores_.kept_step = steps_done;
  }

  Tuned finish() && {
    if (scores_.kept_step == 0) {
      warn("tuning did not help (validation KL {:.4g} before, {:.4g} after), so the initial rounding is kept",
           scores_.before, last_);
    } else if (last_ != scores_.after) {
      warn("validation KL was {:.4g} after step {} and {:.4g} at the end, so the earlier state is kept", scores_.after,
           scores_.kept_step, last_);
    }
    return {std::move(best_), scores_};
  }

 private:
  double score(const QuantizedLayers& layers) const {
    const Decoder& student = trainer_.student();
    return mean_divergence(with_layers(student, layers).to(student.device()), held_out_, trainer_.precision());
  }

  const Trainer& trainer_;
  const Rounding& rounding_;
  const Lessons& held_out_;
  QuantizedLayers best_;
  Validation scores_;
  double last_ = 0;
};

/// Evenly spaced checks that end with the last step, few enough to cost little beside the steps.
bool is_check_due(int64_t steps_done, int64_t steps, int64_t held_out) {
  const int64_t checks = std::clamp<int64_t>(steps / (8 * held_out), 2, 16);
  return steps_done * checks / steps != (steps_done - 1) * checks / steps;
}

}  // namespace

Tuned tune(const Decoder& model, Rounding& rounding, const Lessons& lessons, const Lessons& held_out,
           const TuneOptions& options, uint64_t seed) {
  Trainer trainer(model, rounding, options);
  std::optional<Guard> guard;
  if (held_out.size() > 0) guard.emplace(trainer, rounding, held_out);

  Random random(seed, "steps");
  std::vector<int64_t> order(lessons.size());
  std::iota(order.begin(), order.end(), 0);
  Progress progress("tune", options.steps);
  std::optional<BufferPool> pool;
  for (int64_t step = 0; step < options.steps; ++step) {
    if (!pool) pool.emplace();
    if (step % lessons.size() == 0) random.shuffle(order);
    const int64_t window = order[step % lessons.size()];
    const double loss = trainer.find_gradients(lessons.slice(window, window + 1), step);
    if (!std::isfinite(loss)) {
      warn("the loss was not finite at step {}, so tuning stops there", step + 1);
      if (guard) guard->check(step);
      break;
    }
    trainer.update(step);
    if (guard && is_check_due(step + 1, options.steps, held_out.size())) {
      pool.reset();  // Scoring has other shapes, and can use the memory.
      guard->check(step + 1);
    }
    progress.set_detail(strfmt("loss {:.4f}", loss / static_cast<double>(lessons.tokens.size(1))));
    progress.advance();
  }
  return guard ? std::move(*guard).finish() : Tuned{harden(rounding), {}};
}

}  // namespace vqround
