#include "kernels/dispatch.h"

#include <atomic>
#include <cstdlib>

#include "kernels/cuda/kernels.h"

namespace vqround {
namespace {

std::atomic<bool>& trust_in(Device device) {
  static std::atomic<bool> on_cpu = true, on_gpu = true;
  return device.is_cpu() ? on_cpu : on_gpu;
}

}  // namespace

Kernels kernels_on(Device device) {
  const char* variable = std::getenv("VQROUND_KERNELS");
  const std::string_view choice = variable != nullptr ? variable : "";
  if (choice == "reference" || !trust_in(device) || (device.is_cuda() && !cuda::is_compiled()))
    return Kernels::reference;
  return device.is_cpu() && choice != "cuda" ? Kernels::cpu : Kernels::cuda;
}

void trust_hand_kernels(Device device, bool is_trusted) { trust_in(device) = is_trusted; }

}  // namespace vqround
