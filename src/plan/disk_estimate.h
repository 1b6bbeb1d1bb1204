#pragma once

#include "model/checkpoint.h"
#include "recipe/settings.h"

namespace vqround {

/// The most that the stages' files take in the work directory at once. Spilled tensors come on top.
double stage_file_bytes(const Checkpoint& checkpoint, const Settings& settings);

}  // namespace vqround
