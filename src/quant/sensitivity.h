#pragma once

#include "quant/gauge.h"
#include "quant/grid.h"

namespace vqround {

/// For each of all_matrices(), on the host: about twice the KL, summed over the tokens of the windows, that
/// rounding it to nearest would cause.
///
/// Rounding errors are taken to be independent, so a token adds |x|² Σ g² × (the mean squared error of g's row).
/// `model` is on the process's device.
Tensor measure_sensitivity(const Decoder& model, const GridOptions& grid, const GaugedPasses& passes);

}  // namespace vqround
