#include "pipeline/device.h"

#include <ATen/detail/CUDAHooksInterface.h>

#include <charconv>

#include "base/errors.h"

namespace vqround {

Device select_device(const std::string& name) {
  if (name == "cpu") return at::kCPU;
  const auto& cuda = at::detail::getCUDAHooks();
  const int gpus = cuda.hasCUDA() ? cuda.deviceCount() : 0;
  if (name == "auto") return gpus > 0 ? Device(at::kCUDA, 0) : Device(at::kCPU);

  int index = name == "cuda" ? 0 : -1;
  const char* end = name.data() + name.size();
  if (name.starts_with("cuda:") && std::from_chars(name.data() + 5, end, index).ptr != end) index = -1;
  if (index < 0) refuse("--device is {}, but must be auto, cpu, cuda or cuda:N", quote(name));
  if (!cuda.isBuilt())
    refuse("--device {}: this build has no CUDA; use --device cpu, or run scripts/build --cuda", name);
  if (gpus == 0) refuse("--device {}: no GPU was found; check the driver with nvidia-smi, or use --device cpu", name);
  if (index >= gpus) refuse("--device {}: there are {} GPUs, numbered from 0", name, gpus);
  return {at::kCUDA, static_cast<c10::DeviceIndex>(index)};
}

}  // namespace vqround
