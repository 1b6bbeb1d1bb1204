#pragma once

#include "kernels/tensor.h"

namespace vqround {

/// The device that auto, cpu, cuda or cuda:N names. A machine's processes take its GPUs in turn.
/// Throws InputError if it is not there.
Device select_device(const std::string& name, int local_rank = 0);

/// The bytes of a GPU's memory that are free; zero for any other device.
uint64_t free_memory(Device device);

/// Returns to the driver what LibTorch keeps of a GPU's freed memory.
void release_device_memory(Device device);

}  // namespace vqround
