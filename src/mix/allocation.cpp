#include "mix/allocation.h"

#include <algorithm>
#include <cmath>

#include "model/spec/layout.h"

namespace vqround {
namespace {

/// A group, with the cost of each choice and the one that it has now.
struct Share {
  const MatrixGroup* group;
  std::vector<double> costs;
  size_t choice = 0;
};

Share smallest_share(const MatrixGroup& group, const Cost& cost) {
  Share share = {&group, std::vector<double>(group.choices.size())};
  if (group.choices.size() == 1) return share;
  for (size_t i = 0; i < group.choices.size(); ++i) {
    const GridOptions& grid = group.choices[i].grid;
    for (const MatrixSpec& matrix : group.matrices) share.costs[i] += grid.copies(matrix) ? 0 : cost(matrix, grid);
  }
  return share;
}

struct Step {
  Share* share = nullptr;
  size_t choice = 0;
  uint64_t bytes = 0;
  double saving_for_a_byte = 0;
};

/// Has no share if no step that fits saves anything.
Step best_step(std::vector<Share>& shares, uint64_t room) {
  Step best;
  for (Share& share : shares) {
    const std::vector<MatrixGroup::Choice>& choices = share.group->choices;
    for (size_t next = share.choice + 1; next < choices.size(); ++next) {
      const uint64_t bytes = choices[next].bytes - choices[share.choice].bytes;
      const double saving = (share.costs[share.choice] - share.costs[next]) / std::max(static_cast<double>(bytes), 1.0);
      if (bytes <= room && saving > best.saving_for_a_byte) best = {&share, next, bytes, saving};
    }
  }
  return best;
}

/// Whether a type with small blocks has a rival that is as wide and no larger, and whose large blocks make it more
/// exact.
bool is_outdone(const GridTraits& own, const std::vector<GridType>& rivals) {
  return std::ranges::any_of(rivals, [&](GridType type) {
    const GridTraits& rival = traits_of(type);
    return rival.block_size > own.block_size && rival.width() == own.width() &&
           rival.block_bytes * own.block_size <= own.block_bytes * rival.block_size;
  });
}

}  // namespace

bool is_outdone_by_copy(const MatrixSpec& matrix, const GridTraits& type) {
  const GridTraits& own = traits_of(GridType::mxfp4);
  return matrix.is_mxfp4 && type.is_ggml() && !type.has_matrix_scale() &&
         type.block_bytes * own.block_size >= own.block_bytes * type.block_size;
}

std::vector<GridOptions> candidate_grids(const GridOptions& grid, const MatrixSpec& matrix,
                                         std::span<const GridType> types) {
  std::vector<GridOptions> all;
  GridOptions plain = {grid.bits, grid.group_size, grid.symmetric, grid.search};
  if (grid.traits().is_configurable()) {
    plain.type = grid.type;
    for (const int64_t bits : {2, 3, 4, 5, 6, 8}) {
      if (bits > 4 && bits < 8 && !grid.traits().is_affine()) continue;
      plain.bits = bits;
      all.push_back(plain);
    }
    return all;
  }
  const auto fits = [&](GridType type) { return matrix.inputs % traits_of(type).block_size == 0; };
  std::vector<GridType> fitting;
  std::ranges::copy_if(types, std::back_inserter(fitting), fits);
  if (fitting.empty()) {
    for (const GridType type : types) {
      const GridType fallback = type_for_row(type, matrix.inputs);
      if (fits(fallback) && std::ranges::count(fitting, fallback) == 0) fitting.push_back(fallback);
    }
  }
  for (const GridType type : fitting) {
    plain.type = type;
    // A head may gain from small blocks all the same: see Curvature.
    if (matrix.id.block == outside_blocks || !is_outdone(traits_of(type), fitting)) all.push_back(plain.of(matrix.id));
  }
  plain.type = GridType::mxfp4;
  if (std::erase_if(all, [&](const GridOptions& own) { return is_outdone_by_copy(matrix, own.traits()); }) > 0)
    all.push_back(plain.of(matrix.id));
  return all;
}

uint64_t ByteBudget::least_bytes() const {
  uint64_t least = 0;
  for (const MatrixGroup& group : groups) least += group.choices.front().bytes;
  return least;
}

std::vector<size_t> allocate(const std::vector<MatrixGroup>& groups, uint64_t bytes, const Cost& cost) {
  std::vector<Share> shares;
  shares.reserve(groups.size());
  for (const MatrixGroup& group : groups) shares.push_back(smallest_share(group, cost));
  for (Step step = best_step(shares, bytes); step.share != nullptr; step = best_step(shares, bytes)) {
    step.share->choice = step.choice;
    bytes -= step.bytes;
  }
  std::vector<size_t> choices(shares.size());
  std::ranges::transform(shares, choices.begin(), &Share::choice);
  return choices;
}

GridOptions share_bytes(GridOptions grid, const ByteBudget& budget, const Cost& cost) {
  const std::vector<size_t> choices =
      allocate(budget.groups, budget.bytes - std::min(budget.bytes, budget.least_bytes()), cost);
  std::map<MatrixId, std::pair<GridType, int64_t>> chosen;
  std::map<std::pair<GridType, int64_t>, int64_t> weights;
  for (size_t i = 0; i < choices.size(); ++i) {
    const GridOptions& own = budget.groups[i].choices[choices[i]].grid;
    for (const MatrixSpec& matrix : budget.groups[i].matrices) {
      chosen[matrix.id] = {own.type, own.bits};
      if (matrix.id.block != outside_blocks) weights[chosen[matrix.id]] += matrix.weights();
    }
  }
  std::tie(grid.type, grid.bits) = std::ranges::max_element(weights, {}, &decltype(weights)::value_type::second)->first;
  for (const auto& [id, own] : chosen) {
    if (own.first != grid.type || id.block == outside_blocks) grid.layer_types[id] = own.first;
    if (traits_of(own.first).is_configurable() && own.second != grid.bits) grid.layer_bits[id] = own.second;
  }
  grid.float_layers = budget.float_layers;
  grid.draft_type = budget.draft_type;
  grid.mix_name = budget.mix_name;
  return grid;
}

}  // namespace vqround
