#pragma once

#include <cstdlib>

#include "kernels/tensor.h"
#include "kernels/threads.h"

namespace vqround {

/// Whether work on `tensor` goes to the hand kernels of cpu/ rather than to their twins in reference/.
/// VQROUND_KERNELS=reference forces the twins.
inline bool use_cpu_kernels(const Tensor& tensor) {
  static const char* const choice = std::getenv("VQROUND_KERNELS");
  return tensor.is_cpu() && (choice == nullptr || std::string_view(choice) != "reference");
}

}  // namespace vqround
