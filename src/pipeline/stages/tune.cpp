#include "tune/tune.h"

#include "base/interrupt.h"
#include "base/log.h"
#include "pipeline/stages/stages.h"
#include "store/blockwise.h"
#include "store/snapshot.h"
#include "tune/distillation.h"
#include "tune/reconstruction.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

constexpr const char* whole_model = "model";

void warn_of_failed_steps(int64_t count) {
  if (count > 0) warn("the loss was not finite in {} steps, which were skipped", count);
}

void warn_of_lost_steps(const TuneLog& log) {
  if (const auto& scores = log.validation; scores && scores->kept_step == 0) {
    warn("tuning did not help (validation KL {:.4g} before, {:.4g} after), so the initial rounding is kept",
         scores->before, log.last_score);
  } else if (scores && log.last_score != scores->after) {
    warn("validation KL was {:.4g} after step {} and {:.4g} at the end, so the earlier state is kept", scores->after,
         scores->kept_step, log.last_score);
  }
}

/// The inputs of the stage, with its two ways to tune.
struct TuneStage {
  const Decoder& model;
  TokenBatch windows;  ///< Tuning's, and then validation's.
  const Clustered& clustered;
  const Settings& settings;
  const Context& context;
  StageCache cache;

  RoundedModel end_to_end() const {
    const TeacherOutputs teacher = teacher_outputs();
    run([&] {
      if (is_tuned(cache, whole_model)) return true;
      distill(teacher);
      return false;
    });
    const TuneLog log = read_log(cache, whole_model, settings.tune.steps);
    warn_of_failed_steps(log.history.failed_steps());
    warn_of_lost_steps(log);
    const auto read = [start = clustered.start, stored = cache.load(whole_model)](int64_t index) {
      return read_block(stored, start.config(), index, start.grid.options, start.block(index));
    };
    return {clustered.start.grid, read, clustered.start.tables, log.history.points(), log.validation};
  }

  RoundedModel block_by_block() const {
    run([&] {
      const int64_t stored =
          count_stored("tune", blocks(), [&](int64_t block) { return is_tuned(cache, block_file(block)); });
      if (stored < blocks()) reconstruct(stored);
      remove_snapshot(cache);
      return stored == blocks();
    });
    RoundedModel tuned = tuned_blocks();
    const int64_t steps = settings.tune.steps;
    int64_t failed = 0;
    for (int64_t block = 0; block < blocks(); ++block) {
      const History history = read_log(cache, block_file(block), steps).history;
      failed += history.failed_steps();
      for (const History::Point& point : history.points())
        tuned.history.push_back({block * steps + point.step, point.loss, point.undecided});
    }
    warn_of_failed_steps(failed);
    return tuned;
  }

  RoundedModel tuned_blocks() const {
    const auto read = [start = clustered.start, files = cache](int64_t index) {
      return read_block(files.load(block_file(index)), start.config(), index, start.grid.options, start.block(index));
    };
    return {clustered.start.grid, read, clustered.start.tables};
  }

  int64_t blocks() const { return model.config->block_count(); }
  ScalarType precision() const { return product_type(settings.tune.precision, context.device()); }

  void run(const std::function<bool()>& work) const {
    context.run_stage("tune", cache, [&] {
      cache.build_on(block_checksums(context.cache(context.folders.initialize), blocks()) +
                     block_checksums(context.cache(context.folders.cluster), blocks()));
      return work();
    });
  }

  TeacherOutputs teacher_outputs() const {
    const StageCache own = context.cache(context.folders.teacher);
    context.run_stage("teacher", own, [&] {
      const bool was_stored = own.has(teacher_file);
      if (!was_stored) {
        run_teacher(model, windows, context.allocator(Phase::teacher), own,
                    calibration_product_type(settings.tune.precision, context.device()),
                    settings.tune.checkpoint_seconds);
      }
      remove_snapshot(own);
      return was_stored;
    });
    return load_teacher_outputs(model, windows, own);
  }

  /// Adds block `index` to the student. `final_norm` is null unless the objective sees it.
  void add_block(Student& student, int64_t index, const Norm* final_norm, SpillAllocator& allocator) const {
    check_interrupt();
    student.scale_types = clustered.start.grid.scale_types;
    for (const auto& [name, values] : clustered.start.block(index).floats) student.floats[name] = values.clone();
    clustered.layers(index, [&](MatrixId id, SoftLayer layer) {
      add_layer(student, id, std::move(layer), allocator, settings.tune.scale_rate > 0);
    });
    if (settings.tune.gain_rate > 0) add_norms(student, model.blocks[index], final_norm, context.device());
  }

  void train(Student& student, const Objective& objective, const std::string& name, int64_t seed) const {
    const WindowSplit split = split_windows(settings);
    const auto result = [&] { return student_tensors(student, *model.config, context.keeps_soft); };
    tune(student, objective, settings.tune,
         {split.tune.size(), split.validation.size(), static_cast<uint64_t>(seed), cache, name, result});
  }

  void distill(const TeacherOutputs& teacher) const {
    Student student;
    SpillAllocator allocator = context.allocator(Phase::tune);
    Placement placement = {context.device(), 0, context.memory.fitting_blocks(Phase::tune)};
    for (int64_t index = 0; index < blocks(); ++index) {
      add_block(student, index, &model.final_norm, allocator);
      if (!allocator.has_spilled()) ++placement.resident_blocks;
    }
    const Distillation objective(as_student(with_tables(model, clustered.start.tables), student), teacher, placement,
                                 settings.tune.temperature, precision());
    train(student, objective, whole_model, settings.seed);
  }

  /// Tunes the blocks after the first `stored`.
  void reconstruct(int64_t stored) const {
    const Decoder rounded_ends = with_tables(model, clustered.start.tables);
    Streams streams(model, windows, Streams::Follow::both, context.allocator(Phase::tune), context.processes,
                    &rounded_ends);
    const RoundedModel tuned = tuned_blocks();
    const auto replay = [&](int64_t index) { return with_rounding(model.blocks[index], tuned.block(index)); };
    const auto work = [&](int64_t index) {
      streams.advance(&StreamBatch::exact, model.blocks[index]);
      Student student;
      SpillAllocator allocator(context.device(), {}, context.store);
      add_block(student, index, nullptr, allocator);
      const Block block = as_student(model.blocks[index], student).to(context.device());
      const Reconstruction objective([&]() -> const Block& { return block; }, streams, precision());
      train(student, objective, block_file(index), settings.seed + index);
      streams.advance(&StreamBatch::rounded, replay(index));
    };
    run_blockwise(model, streams, cache, {"tune", stored, replay, work, settings.tune.checkpoint_seconds});
  }
};

}  // namespace

RoundedModel tune(const FloatModel& model, const TokenBatch& windows, const Clustered& clustered,
                  const Settings& settings, const Context& context) {
  if (!settings.tune.runs()) return clustered.start;
  const TuneStage stage = {model.decoder, windows_in(windows, split_windows(settings).teacher()),
                           clustered,     settings,
                           context,       context.cache(context.folders.tune)};
  return settings.tune.objective == Target::model ? stage.end_to_end() : stage.block_by_block();
}

}  // namespace vqround
