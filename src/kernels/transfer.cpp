#include "kernels/transfer.h"

#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>

#include <map>

namespace vqround {

Tensor upload(const Tensor& tensor, Device device) {
  if (!tensor.defined() || tensor.device() == device) return tensor;
  // LibTorch rounds pinned memory up to a power of two, and keeps it. Only the tables are this large, and move once.
  constexpr size_t most_pinned = size_t{1} << 29;
  if (!tensor.is_cpu() || tensor.nbytes() > most_pinned) return tensor.to(device);
  const Tensor staged = device.is_cuda() ? tensor.contiguous().pin_memory() : tensor;
  return staged.to(staged.options().device(device), /*non_blocking=*/true);
}

std::function<void()> upload_aside(Device device, const std::function<void()>& uploads) {
  if (device.is_cpu()) {
    uploads();
    return [] {};
  }
  const c10::impl::VirtualGuardImpl streams(device.type());
  // Always the same stream, because LibTorch caches memory for each.
  static std::map<c10::DeviceIndex, c10::Stream> sides;
  const c10::Stream side = sides.try_emplace(device.index(), streams.getStreamFromGlobalPool(device)).first->second;
  const c10::Stream current = streams.getStream(device);

  // The side stream may be handed memory that queued work still reads.
  c10::Event queued(device.type());
  queued.record(current);
  queued.block(side);
  const c10::StreamGuard aside(side);
  uploads();
  const auto arrived = std::make_shared<c10::Event>(device.type());
  arrived->record(side);
  return [arrived, current] { arrived->block(current); };
}

}  // namespace vqround
