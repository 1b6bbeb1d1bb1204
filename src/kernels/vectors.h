#pragma once

#include "kernels/columns.h"

namespace vqround {

/// round_columns() for a lattice type: it rounds eight columns at a time to the legal vector with the least
/// Σ importance × error², and passes their errors on. It needs `anchors` and `importance`. `coupling` may be undefined,
/// and then no column makes up for another.
///
/// With `factors`, each group first gets the best of some sub-scales around the size of its values.
/// Without them this is a sweep: the anchors are the values of the present `codes`, and a vector moves only where that
/// lowers the error under the whole coupling.
Tensor round_vectors(const ColumnBlock& block, GridType type);

/// The table [dim, rows] of a lattice type, on `device`.
Tensor lattice_table(GridType type, Device device);

}  // namespace vqround
