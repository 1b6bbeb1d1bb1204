#pragma once

#include <functional>

#include "grid/options.h"

// Shares out a number of bytes among the matrices, so that the KL that their rounding adds is least.

namespace vqround {

/// Whether `matrix` is MXFP4 already, and an exact copy of it is no larger than it would be on `type`.
bool is_outdone_by_copy(const MatrixSpec& matrix, const GridTraits& type);

/// The grids among which `matrix` may choose. If `grid` is one of llama.cpp's types, they are those of `types` that fit
/// its rows, or if none does, their fallbacks. Otherwise they are its own type at each width.
std::vector<GridOptions> candidate_grids(const GridOptions& grid, const MatrixSpec& matrix,
                                         std::span<const GridType> types);

/// A set of matrices that must use the same grid, with their size on each candidate grid.
struct MatrixGroup {
  struct Choice {
    GridOptions grid;
    uint64_t bytes = 0;
  };
  std::vector<MatrixSpec> matrices;
  std::vector<Choice> choices;  ///< In rising order of size. There is at least one.
};

struct ByteBudget {
  std::vector<MatrixGroup> groups;
  uint64_t bytes = 0;                    ///< For all groups together.
  std::set<MatrixId> float_layers = {};  ///< These have no group.
  /// For GridOptions, like `float_layers`.
  std::optional<GridType> draft_type = {};
  std::string_view mix_name = {};

  uint64_t least_bytes() const;
};

/// The KL that a matrix adds on a grid. It is not asked for where there is no choice.
using Cost = std::function<double(const MatrixSpec&, const GridOptions&)>;

/// The index of a choice for each of `groups`, which together take at most `bytes` more than their smallest do. All
/// start there. Then the step that saves the most for its bytes is taken, for as long as one fits.
std::vector<size_t> allocate(const std::vector<MatrixGroup>& groups, uint64_t bytes, const Cost& cost);

/// `grid` with such a choice for each group of the budget, and with the most common one as its own type or width.
GridOptions share_bytes(GridOptions grid, const ByteBudget& budget, const Cost& cost);

}  // namespace vqround
