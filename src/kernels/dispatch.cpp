#include "kernels/dispatch.h"

#include <cstdlib>

#include "kernels/cuda/kernels.h"

namespace vqround {

Kernels kernels_for(const Tensor& tensor) {
  const char* variable = std::getenv("VQROUND_KERNELS");
  const std::string_view choice = variable != nullptr ? variable : "";
  if (choice == "reference" || (tensor.is_cuda() && !cuda::is_compiled())) return Kernels::reference;
  return tensor.is_cpu() && choice != "cuda" ? Kernels::cpu : Kernels::cuda;
}

}  // namespace vqround
