#pragma once

#include <string>

namespace vqround {

/// A Markdown table of what the default preset would take for Llama 2's three sizes on GPUs. Nothing in it is
/// measured: the memory is --dry-run's plan, and the times are operations and bytes divided by assumed rates.
std::string projected_costs();

}  // namespace vqround
