#pragma once

#include "report/run_files.h"

namespace vqround {

/// One self-contained HTML page about `runs`. All that comes from their files stays text.
std::string report_page(const std::vector<RunFiles>& runs);

}  // namespace vqround
