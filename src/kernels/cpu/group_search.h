#pragma once

#include "kernels/group_trial_view.h"

namespace vqround::cpu {

/// Fills in the errors of the rows [begin, end).
void try_groups(const GroupTrialView& trial, int64_t begin, int64_t end);

}  // namespace vqround::cpu
