#include "tune/teacher.h"

#include "store/blockwise.h"

namespace vqround {

void run_teacher(const Decoder& model, const Tensor& windows, SpillAllocator allocator, const StageCache& cache,
                 double snapshot_seconds) {
  Streams streams(model, windows, Streams::Follow::exact, std::move(allocator), cache.processes());
  // No block has a result of its own, so the whole sweep is a replay.
  run_blockwise(model, streams, cache, {"teacher", model.config->blocks, nullptr, nullptr, snapshot_seconds});
  streams.save(cache, teacher_file, {windows.size(1), model.config->embedding},
               [&](const StreamBatch& window) { return model.finish(window.exact.cpu()); });
}

TeacherOutputs load_teacher_outputs(const Tensor& windows, const StageCache& cache) {
  return {windows, cache.load(teacher_file).at(teacher_file)};
}

}  // namespace vqround
