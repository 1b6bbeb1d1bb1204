#pragma once

#include "report/run_files.h"

namespace vqround {

/// A k × d table and plot for each measure that the runs have. Empty unless they are a sweep: of one model, and with
/// recipes that differ in k or d and in nothing else.
std::string sweep_section(const std::vector<RunFiles>& runs);

}  // namespace vqround
