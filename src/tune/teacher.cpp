#include "tune/teacher.h"

#include "store/blockwise.h"

namespace vqround {

void run_teacher(const Decoder& model, const TokenBatch& windows, SpillAllocator allocator, const StageCache& cache,
                 ScalarType precision, double snapshot_seconds) {
  Streams streams(model, windows, Streams::Follow::exact, std::move(allocator), cache.processes());
  streams.set_precision(precision);
  // No block has a result of its own, so the whole stage is a replay.
  run_blockwise(model, streams, cache, {"teacher", model.config->block_count(), nullptr, nullptr, snapshot_seconds});
  streams.save(cache, teacher_file, {windows.length(), model.config->head.inputs},
               [&](const StreamBatch& window) { return model.finish(window.exact.cpu()); });
}

TeacherOutputs load_teacher_outputs(const Decoder& model, const TokenBatch& windows, const StageCache& cache) {
  return {windows, cache.load(teacher_file).at(teacher_file), model.head};
}

}  // namespace vqround
