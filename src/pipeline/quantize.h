#pragma once

#include "plan/preflight.h"
#include "stages/parts/context.h"

namespace vqround {

/// The context in which `processes` run `job`. Throws InputError, in all of them, unless all have the same job and
/// see one work directory.
Context context_for(const Job& job, const ProcessGroup& processes);

/// The job's text, or the model's own. There are no windows if the recipe reads none.
TokenBatch calibration_batch(const Job& job, const Context& context);

/// All of quantize() that comes after prepare().
QuantizeResult run_job(Job& job, const ProcessGroup& processes);

/// The stages of a job, in their order.
QuantizeResult run_recipe(const Job& job, const Context& planned);

}  // namespace vqround
