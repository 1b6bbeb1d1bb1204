#include "plan/device.h"

#include <ATen/core/CachingHostAllocator.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CachingDeviceAllocator.h>

#include <charconv>

#include "base/errors.h"

namespace vqround {

Device select_device(const std::string& name, int local_rank) {
  if (name == "cpu") return at::kCPU;
  const auto& cuda = at::detail::getCUDAHooks();
  const int gpus = cuda.hasCUDA() ? cuda.deviceCount() : 0;
  if (name == "auto" && gpus == 0) return at::kCPU;

  int index = name == "auto" || name == "cuda" ? local_rank % std::max(gpus, 1) : -1;
  const char* end = name.data() + name.size();
  if (name.starts_with("cuda:") && std::from_chars(name.data() + 5, end, index).ptr != end) index = -1;
  if (index < 0) refuse("--device is {}, but must be auto, cpu, cuda or cuda:N", quote(name));
  if (!cuda.isBuilt())
    refuse("--device {}: this build has no CUDA; use --device cpu, or run scripts/build --cuda", name);
  if (gpus == 0) refuse("--device {}: no GPU was found; check the driver with nvidia-smi, or use --device cpu", name);
  if (index >= gpus) refuse("--device {}: there are {} GPUs, numbered from 0", name, gpus);
  cuda.init();
  return {at::kCUDA, static_cast<c10::DeviceIndex>(index)};
}

uint64_t free_memory(Device device) {
  return device.is_cuda() ? c10::getDeviceAllocator(at::kCUDA)->getMemoryInfo(device.index()).first : 0;
}

void release_device_memory(Device device) {
  if (!device.is_cuda()) return;
  c10::getDeviceAllocator(at::kCUDA)->emptyCache();
  at::getHostAllocator(at::kCUDA)->empty_cache();
}

}  // namespace vqround
