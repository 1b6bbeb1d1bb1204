#include "device/transfer.h"

#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>

#include <map>

namespace vqround {

Tensor upload(const Tensor& tensor, Device device) {
  if (!tensor.defined() || tensor.device() == device) return tensor;
  if (!tensor.is_cpu()) return tensor.to(device);
  const auto staged = [&](const Tensor& part) { return device.is_cuda() ? part.pin_memory() : part; };
  // LibTorch rounds pinned memory up to a power of two, and keeps it. Parts of one size can all use the same.
  constexpr int64_t part_bytes = int64_t{1} << 26;
  const Tensor dense = tensor.contiguous();
  if (dense.nbytes() <= part_bytes || dense.requires_grad())
    return staged(dense).to(dense.options().device(device), /*non_blocking=*/true);
  Tensor there = at::empty(dense.sizes(), dense.options().device(device));
  for (int64_t first = 0, step = part_bytes / dense.element_size(); first < dense.numel(); first += step) {
    const auto part = [&](const Tensor& all) { return all.view(-1).slice(0, first, first + step); };
    part(there).copy_(staged(part(dense)), /*non_blocking=*/true);
  }
  return there;
}

std::function<void()> start_copy(const Tensor& to, const Tensor& from) {
  if (from.is_cpu() || !to.is_cpu()) {
    to.copy_(from);
    return [] {};
  }
  const Tensor pinned = from.to(to.options(), /*non_blocking=*/true);
  const auto arrived = std::make_shared<c10::Event>(from.device().type());
  arrived->record(c10::impl::VirtualGuardImpl(from.device().type()).getStream(from.device()));
  return [=] {
    arrived->synchronize();
    to.copy_(pinned);
  };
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
