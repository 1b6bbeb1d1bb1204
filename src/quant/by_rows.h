#pragma once

#include "distributed/process_group.h"
#include "quant/rounded.h"

namespace vqround {

/// Rounds `linear` a chunk of rows at a time, each process its share of them, and leaves the whole with all.
/// `round` takes the rows in fp32 and the first one's index, and gives positions of `position_type`.
Rounded round_by_rows(const Linear& linear, const GridOptions& grid, ScalarType position_type,
                      const ProcessGroup& processes, const std::function<Rounded(const Tensor&, int64_t)>& round);

}  // namespace vqround
