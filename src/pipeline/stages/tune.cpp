#include "tune/tune.h"

#include "base/interrupt.h"
#include "base/log.h"
#include "pipeline/stages/stages.h"
#include "store/blockwise.h"
#include "tune/distillation.h"
#include "tune/reconstruction.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

constexpr const char* whole_model = "model";

/// Adds block `index` to the student. `final_norm` is null unless the objective sees it.
void enrol_block(const Run& run, const Clustered& clustered, int64_t index, const Norm* final_norm,
                 SpillAllocator& allocator, Student& student) {
  check_interrupt();
  const TuneOptions& options = run.settings().tune;
  student.scale_types = run.job.scale_types;
  for (const auto& [name, values] : clustered.start.block(index).floats) student.floats[name] = values.clone();
  clustered.layers(index, [&](MatrixId id, SoftLayer layer) {
    add_layer(student, id, std::move(layer), allocator, options.scale_rate > 0);
  });
  if (options.gain_rate > 0) add_norms(student, run.model.blocks[index], final_norm, run.processes.device());
}

TuningSetup tuning_setup(const Run& run, const Student& student, const StageCache& cache, const std::string& name,
                         int64_t seed) {
  const WindowSplit split = split_windows(run.settings());
  return {split.tune.size(), split.validation.size(), static_cast<uint64_t>(seed), cache, name, [&run, &student] {
            return student_tensors(student, run.config(), run.request.eval_soft);
          }};
}

void warn_of_failed_steps(int64_t count) {
  if (count > 0) warn("the loss was not finite in {} steps, which were skipped", count);
}

void run_tuning(Run& run, const StageCache& cache, const std::function<bool()>& work) {
  run.run_stage("tune", cache, [&] {
    cache.build_on(run.block_checksums(run.job.folders.initialize) + run.block_checksums(run.job.folders.cluster));
    return work();
  });
}

TeacherOutputs teacher_outputs(Run& run) {
  const Tensor windows = run.windows(split_windows(run.settings()).lessons());
  const StageCache cache = run.cache(run.job.folders.teacher);
  run.run_stage("teacher", cache, [&] {
    const bool was_stored = cache.has(teacher_file);
    if (!was_stored)
      run_teacher(run.model, windows, run.allocator(Phase::teacher), cache, run.settings().tune.checkpoint_seconds);
    Streams::remove_snapshot(cache);
    return was_stored;
  });
  return load_teacher_outputs(windows, cache);
}

void distill(const Run& run, const Clustered& clustered, const TeacherOutputs& lessons, const StageCache& cache) {
  const TuneOptions& options = run.settings().tune;
  const Device device = run.processes.device();
  Student student;
  SpillAllocator allocator = run.allocator(Phase::tune);
  int64_t resident = 0;
  for (int64_t index = 0; index < run.config().blocks; ++index) {
    enrol_block(run, clustered, index, &run.model.final_norm, allocator, student);
    if (!allocator.has_spilled()) ++resident;
  }
  const Distillation objective(as_student(run.model, student).to(device, resident), lessons, options.temperature,
                               product_type(options.precision, device), run.job.memory.fitting_blocks(Phase::tune));
  tune(student, objective, options, tuning_setup(run, student, cache, whole_model, run.settings().seed));
}

RoundedModel tune_end_to_end(Run& run, const Clustered& clustered, const StageCache& cache) {
  const TeacherOutputs lessons = teacher_outputs(run);
  run_tuning(run, cache, [&] {
    if (is_tuned(cache, whole_model)) return true;
    distill(run, clustered, lessons, cache);
    return false;
  });

  const TuneLog log = read_log(cache, whole_model, run.settings().tune.steps);
  warn_of_failed_steps(log.history.failed_steps());
  run.result.validation = log.validation;
  if (const auto& scores = log.validation; scores && scores->kept_step == 0) {
    warn("tuning did not help (validation KL {:.4g} before, {:.4g} after), so the initial rounding is kept",
         scores->before, log.last_score);
  } else if (scores && log.last_score != scores->after) {
    warn("validation KL was {:.4g} after step {} and {:.4g} at the end, so the earlier state is kept", scores->after,
         scores->kept_step, log.last_score);
  }
  return {[&run, stored = cache.load(whole_model)](int64_t index) {
            return read_block(stored, run.config(), index, run.job.grid);
          },
          log.history.points()};
}

void reconstruct(const Run& run, const Clustered& clustered, const StageCache& cache, int64_t stored) {
  const TuneOptions& options = run.settings().tune;
  const Device device = run.processes.device();
  Streams streams(run.model, run.windows(split_windows(run.settings()).lessons()), Streams::Follow::both,
                  run.allocator(Phase::tune), run.processes);
  const RoundedModel tuned = stored_blocks(run, cache);
  const auto replay = [&](int64_t index) { return with_rounding(run.model.blocks[index], tuned.block(index)); };
  const auto work = [&](int64_t index) {
    streams.advance(&StreamBatch::exact, run.model.blocks[index]);
    Student student;
    SpillAllocator allocator(device, {}, run.job.store);
    enrol_block(run, clustered, index, nullptr, allocator, student);
    const Block block = as_student(run.model.blocks[index], student).to(device);
    const Reconstruction objective([&]() -> const Block& { return block; }, streams,
                                   product_type(options.precision, device));
    tune(student, objective, options,
         tuning_setup(run, student, cache, block_file(index), run.settings().seed + index));
    streams.advance(&StreamBatch::rounded, replay(index));
  };
  run_blockwise(run.model, streams, cache, {"tune", stored, replay, work, options.checkpoint_seconds});
}

RoundedModel tune_block_by_block(Run& run, const Clustered& clustered, const StageCache& cache) {
  const int64_t blocks = run.config().blocks;
  run_tuning(run, cache, [&] {
    const int64_t stored = run.count_stored("tune", [&](int64_t block) { return is_tuned(cache, block_file(block)); });
    if (stored < blocks) reconstruct(run, clustered, cache, stored);
    Streams::remove_snapshot(cache);
    return stored == blocks;
  });

  RoundedModel tuned = stored_blocks(run, cache);
  const int64_t steps = run.settings().tune.steps;
  int64_t failed = 0;
  for (int64_t block = 0; block < blocks; ++block) {
    const History history = read_log(cache, block_file(block), steps).history;
    failed += history.failed_steps();
    for (const History::Point& point : history.points())
      tuned.history.push_back({block * steps + point.step, point.loss, point.undecided});
  }
  warn_of_failed_steps(failed);
  return tuned;
}

}  // namespace

RoundedModel tune(Run& run, const Clustered& clustered) {
  const StageCache cache = run.cache(run.job.folders.tune);
  return run.settings().tune.objective == Target::model ? tune_end_to_end(run, clustered, cache)
                                                        : tune_block_by_block(run, clustered, cache);
}

}  // namespace vqround
