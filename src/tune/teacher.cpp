#include "tune/teacher.h"

#include "base/progress.h"

namespace vqround {

Lessons teach(const Decoder& model, const Tensor& windows, Device device) {
  const NoGradients no_gradients;
  const int64_t batch = batch_windows(windows.size(1));
  const Pass pass = model.pass(0, windows.size(1), device);
  const Tensor streams = at::empty({windows.size(0), windows.size(1), model.config->hidden});
  for (int64_t first = 0; first < windows.size(0); first += batch) {
    streams.slice(0, first, first + batch).copy_(model.embed(windows.slice(0, first, first + batch)));
  }
  Progress progress("teacher", model.config->blocks * windows.size(0));
  for (const Block& stored : model.blocks) {
    const Block block = stored.to(device);
    for (const Tensor& stream : streams.split(batch)) {
      stream.copy_(block.forward(stream.to(device), pass));
      progress.advance(stream.size(0));
    }
  }
  const int64_t width = model.config->embedding;
  const Tensor hidden = width == streams.size(2) ? streams : at::empty({windows.size(0), windows.size(1), width});
  for (int64_t window = 0; window < windows.size(0); ++window) hidden[window].copy_(model.finish(streams[window]));
  return {windows, hidden};
}

}  // namespace vqround
