#include "tune/tune.h"

#include "base/interrupt.h"
#include "base/log.h"
#include "base/progress.h"
#include "kernels/buffer_pool.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

std::string log_file(const std::string& name) { return name + "-log"; }
std::string checkpoint_file(const std::string& name) { return name + "-checkpoint"; }

Validation stored_validation(const Tensors& result) {
  return {result.at("score_before").item<double>(), result.at("score").item<double>(),
          result.at("step").item<int64_t>()};
}

/// Keeps the best state in the result's file. The file says how good that is, so it stays true whatever checkpoint
/// a run resumes from.
class Guard {
 public:
  /// The trainer is at step 0, unless the shelf has a result.
  Guard(const Trainer& trainer, const Course& course, bool has_result) : trainer_(trainer), course_(course) {
    if (has_result) {
      best_ = stored_validation(course.shelf.load(course.name));
      return;
    }
    best_.before = best_.after = score();
    keep();
  }

  void check(int64_t steps_done) {
    last_ = score();
    if (!(last_ < best_.after)) return;
    best_.after = last_;
    best_.kept_step = steps_done;
    keep();
  }

  double last_score() const { return last_; }

 private:
  double score() const { return trainer_.score(course_.windows, course_.windows + course_.held_out); }

  void keep() const {
    Pieces pieces = course_.result();
    pieces["score_before"] = number_tensor(best_.before);
    pieces["score"] = number_tensor(best_.after);
    pieces["step"] = number_tensor(static_cast<double>(best_.kept_step));
    course_.shelf.save(course_.name, pieces);
  }

  const Trainer& trainer_;
  const Course& course_;
  Validation best_;
  double last_ = 0;
};

/// Evenly spaced checks that end with the last step, few enough to cost little beside the steps.
bool is_check_due(int64_t steps_done, const TuneOptions& options, int64_t held_out) {
  const int64_t checks = std::clamp<int64_t>(options.steps * options.batch / (8 * held_out), 2, 16);
  return steps_done * checks / options.steps != (steps_done - 1) * checks / options.steps;
}

}  // namespace

void tune(Student& student, const Objective& objective, const TuneOptions& options, const Course& course) {
  const Shelf& shelf = course.shelf;
  const std::string checkpoint = checkpoint_file(course.name);
  Trainer trainer(student, objective, options, shelf.team());
  History history(options.steps);
  const bool has_best = course.held_out > 0 && shelf.has(course.name);
  // Without the best state up to it, a checkpoint is of no use.
  if (course.held_out > 0 && !has_best) shelf.remove(checkpoint);
  std::optional<Guard> guard;
  if (course.held_out > 0) guard.emplace(trainer, course, has_best);

  int64_t step = 0;
  if (shelf.has(checkpoint)) {
    const Tensors stored = shelf.load(checkpoint);
    trainer.restore(stored);
    history = History(options.steps, stored.at("history"));
    step = stored.at("step").item<int64_t>();
    note("tuning resumes after step {}", step);
  }

  // A signal waits for the end of its step, where all processes see it together and save.
  const HeldInterrupts held;
  WindowOrder order(course.windows, options.batch, course.seed);
  std::optional<Progress> progress;
  if (options.objective == Target::model) progress.emplace("tune", options.steps - step);
  std::optional<BufferPool> pool;
  for (Stopwatch since_saved; step < options.steps;) {
    if (!pool) pool.emplace();
    const Tensor loss = trainer.find_gradients(order.at(step), step);
    trainer.update(step);
    history.add(step++, loss.item<double>(), [&] { return trainer.undecided_share(); });
    if (guard && is_check_due(step, options, course.held_out)) {
      pool.reset();  // Scoring and saving have other shapes, and can use the memory.
      guard->check(step);
    }
    if (step < options.steps &&
        shelf.team().any(interrupt_asked() || since_saved.seconds() >= options.checkpoint_seconds)) {
      Pieces pieces = trainer.state();
      pieces["history"] = history.tensor();
      pieces["step"] = number_tensor(static_cast<double>(step));
      shelf.save(checkpoint, pieces);
      if (shelf.team().any(interrupt_asked())) throw Interrupted();
      since_saved = {};
    }
    check_interrupt();
    if (!progress) continue;
    progress->set_detail(strfmt("loss {:.4f}", loss.item<double>()));
    progress->advance();
  }
  pool.reset();

  if (!guard) shelf.save(course.name, course.result());
  shelf.save(log_file(course.name),
             {{"history", history.tensor()}, {"last_score", number_tensor(guard ? guard->last_score() : 0)}});
  shelf.remove(checkpoint);
}

bool is_tuned(const Shelf& shelf, const std::string& name) {
  if (!shelf.has(log_file(name))) return false;
  const bool has_result = shelf.has(name);
  // A kill may have left the checkpoint. A log without its result would vouch for a new course's first state.
  shelf.remove(has_result ? checkpoint_file(name) : log_file(name));
  return has_result;
}

TuneLog read_log(const Shelf& shelf, const std::string& name, int64_t steps) {
  const Tensors log = shelf.load(log_file(name));
  const Tensors result = shelf.load(name);
  return {History(steps, log.at("history")),
          result.contains("score") ? std::optional(stored_validation(result)) : std::nullopt,
          log.at("last_score").item<double>()};
}

}  // namespace vqround
