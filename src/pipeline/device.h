#pragma once

#include "kernels/tensor.h"

namespace vqround {

/// The device that auto, cpu, cuda or cuda:N names. Throws InputError if it is not there.
Device select_device(const std::string& name);

}  // namespace vqround
