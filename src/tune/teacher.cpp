#include "tune/teacher.h"

#include "work/sweep.h"

namespace vqround {

void teach(const Decoder& model, const Tensor& windows, Room room, const Shelf& shelf, double snapshot_seconds) {
  Streams streams(model, windows, Streams::Follow::exact, std::move(room), shelf.team());
  // No block has a result of its own, so the whole sweep is a replay.
  sweep_blocks(model, streams, shelf, {"teacher", model.config->blocks, nullptr, nullptr, snapshot_seconds});
  streams.save(shelf, lessons_file, {windows.size(1), model.config->embedding},
               [&](const StreamBatch& window) { return model.finish(window.exact.cpu()); });
}

Lessons load_lessons(const Tensor& windows, const Shelf& shelf) {
  return {windows, shelf.load(lessons_file).at(lessons_file)};
}

}  // namespace vqround
