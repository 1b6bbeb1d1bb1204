#pragma once

#include "grid/fit.h"

namespace vqround {

/// fit_grid() for the affine type. Without a search, each group's levels run from its least weight to its largest.
Grid fit_affine(const Tensor& weight, const Tensor& importance, const GridOptions& options, const ScaleTypes& types);

}  // namespace vqround
