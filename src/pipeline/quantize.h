#pragma once

#include "pipeline/run.h"

namespace vqround {

/// All of quantize() that comes after the checks.
QuantizeResult run_recipe(Run& run);

}  // namespace vqround
