#pragma once

#include "kernels/tensor.h"

// A stand-in for a GPU: a device of its own to LibTorch, whose operations run on the CPU. As on a GPU, an operation
// fails if its tensors are on different devices. It also counts the times that the host would have had to wait.

namespace vqround {

/// The stand-in, or with VQROUND_TEST_DEVICE=cuda a real GPU.
Device test_device();

/// Reads of the stand-in's memory by the host, blocking uploads, and operations whose size depends on their data.
int64_t host_waits();

}  // namespace vqround
