#pragma once

#include "mix/allocation.h"
#include "model/load/checkpoint.h"
#include "recipe/settings.h"
#include "vqround/export.h"

namespace vqround {

/// What grid.size leaves for the quantized matrices, once all else in the output has its bytes, and what those may
/// choose from. Throws InputError, with the least size that can be met, if that is too little.
ByteBudget byte_budget(const Checkpoint& source, const Settings& settings, const Output& output);

/// That least size. `settings` has a size in bytes, whose value does not matter.
uint64_t least_size(const Checkpoint& source, Settings settings, const Output& output);

}  // namespace vqround
