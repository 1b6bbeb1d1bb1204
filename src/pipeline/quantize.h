#pragma once

#include "pipeline/context.h"

namespace vqround {

/// All of quantize() that comes after the checks.
QuantizeResult run_recipe(const Job& job, const Context& planned);

}  // namespace vqround
