#include "kernels/lattice_view.h"
#include "kernels/reference/twins.h"

namespace vqround::reference {
namespace {

/// Levels [R, n] for some weights of each row, and the Σ importance × error² [R, 1] that they leave.
struct Choice {
  Tensor levels, error;
};

Choice joined(const Choice& a, const Choice& b) { return {at::cat({a.levels, b.levels}, 1), a.error + b.error}; }

/// For each row, `other` where `takes_other` [R, 1] says so.
Choice either(const Tensor& takes_other, const Choice& other, const Choice& usual) {
  return {at::where(takes_other, other.levels, usual.levels), at::where(takes_other, other.error, usual.error)};
}

Choice better(const Choice& first, const Choice& second) { return either(second.error < first.error, second, first); }

/// Tries every legal vector on `target` [R, n]. `importance` is [R, n], and `scale` and `shift` are [R, 1].
struct Search {
  const LatticeShape& shape;
  Tensor table;  ///< [rows, dim]

  Choice of_row(const Tensor& target, const Tensor& importance, const Tensor& scale, const Tensor& shift,
                bool flips) const {
    const Tensor sign = shape.signs == Signs::in_table ? target.new_ones(target.sizes()) : 1 - 2 * (target < 0);
    std::vector<Tensor> rows;
    for (int64_t first = 0, step = ceil_div(most_tried_weights, table.numel()); first < target.size(0); first += step) {
      const auto some = [&](const Tensor& all) { return all.slice(0, first, first + step).unsqueeze(1); };
      const Tensor points = (table + some(shift)).mul_(some(scale)), wanted = some(target * sign);
      Tensor errors = (points - wanted).square_().mul_(some(importance)).sum(2);
      if (flips) errors.add_(points.mul_(wanted * some(importance)).amin(2), 4);
      rows.push_back(errors.argmin(1));
    }
    Tensor levels = (table.index_select(0, at::cat(rows)) + shift) * sign;
    if (flips) {
      const Tensor cheapest = (levels * target * importance).argmin(1, true);
      levels = levels.scatter(1, cheapest, -levels.gather(1, cheapest));
    }
    return {levels, ((target - levels * scale).square() * importance).sum(1, true)};
  }

  Choice of_vector(const Tensor& target, const Tensor& importance, const Tensor& scale, const Tensor& shift) const {
    const auto part = [&](int64_t first, const Tensor& own_shift, bool flips) {
      return of_row(target.narrow(1, first, shape.dim), importance.narrow(1, first, shape.dim), scale, own_shift,
                    flips);
    };
    if (shape.shift_size == vector_size) return better(part(0, -shift.abs(), false), part(0, shift.abs(), false));
    const bool has_halves = shape.dim < vector_size;
    const Choice first = part(0, shift, false), second = has_halves ? part(shape.dim, shift, false) : Choice();
    Choice plain = has_halves ? joined(first, second) : first;
    if (shape.signs != Signs::even) return plain;
    Choice flipped = part(0, shift, true);
    if (has_halves) flipped = better(joined(flipped, second), joined(first, part(shape.dim, shift, true)));
    return either((target < 0).sum(1, true).remainder(2) == 1, flipped, plain);
  }

  /// The sub-scale and the shift [R, 1] that suit a group's `values` [R, n] best.
  std::pair<Tensor, Tensor> of_group(const Tensor& values, const Tensor& importance, const Tensor& unit,
                                     int most_sub_scale) const {
    const Tensor size = ((values.square() * importance).sum(1, true) / importance.sum(1, true)).sqrt();
    const Tensor least = ((size / (shape.usual_level * unit) / 2).round() * 2 - (scale_trials - 1))
                             .clamp(1, most_sub_scale - 2 * (scale_trials - 1));
    std::vector<float> shifts = {shape.shift_size > 0 ? -lattice_shift : 0};
    if (shape.shift_size > vector_size) shifts.push_back(lattice_shift);
    Choice best;
    for (const float shift : shifts) {
      for (int trial = 0; trial < scale_trials; ++trial) {
        const Tensor sub_scale = least + 2 * trial, own_shift = least.new_full(least.sizes(), shift);
        Choice tried = {at::cat({sub_scale, own_shift}, 1), least.new_zeros(least.sizes())};
        for (int64_t first = 0; first < values.size(1); first += vector_size) {
          tried.error += of_vector(values.narrow(1, first, vector_size), importance.narrow(1, first, vector_size),
                                   sub_scale * unit, own_shift)
                             .error;
        }
        best = best.error.defined() ? better(best, tried) : tried;
      }
    }
    return {best.levels.narrow(1, 0, 1), best.levels.narrow(1, 1, 1)};
  }
};

/// Takes the `errors` [R, n] of the columns from `first` on off `values` [R, m], the columns from `target` on.
void pass_on(const Tensor& coupling, const Tensor& errors, int64_t first, const Tensor& values, int64_t target) {
  if (!coupling.defined()) return;
  const Tensor gains = coupling.narrow(1, first, errors.size(1)).narrow(2, target, values.size(1));
  const Tensor taken = errors.unflatten(0, {coupling.size(0), -1}).unsqueeze(3) * gains.unsqueeze(1);
  values.sub_(taken.sum(2).flatten(0, 1));
}

}  // namespace

Tensor round_vectors(const ColumnBlock& block, GridType type) {
  const GridTraits& traits = traits_of(type);
  const Search search = {traits.lattice, lattice_table(type, block.values.device()).t()};
  const Tensor values = block.values.t(), anchors = block.anchors.t(), codes = block.codes.t();
  const Tensor scale = block.affine.scale.t(), importance = per_weight(block.importance.t(), values.size(0)).t();
  const Tensor errors = values.new_empty(block.values.sizes()).t();
  Tensor shift;
  for (int64_t first = 0; first < values.size(1); first += vector_size) {
    const auto own = [&](const Tensor& all, int64_t size = vector_size) { return all.narrow(1, first, size); };
    if (!block.factors) {
      shift = (2 * own(codes, 1).remainder(2) - 1) * (traits.lattice.shift_size > 0 ? lattice_shift : 0);
    } else if (const int64_t size = traits.group_size; first % size == 0) {
      const GroupFactors factors = block.factors->groups(first / size, 1);
      Tensor sub_scale;
      std::tie(sub_scale, shift) =
          search.of_group(own(values, size), own(importance, size), factors.scale_unit.t(), traits.most_sub_scale);
      factors.scale.copy_(sub_scale.t());
      own(scale, size).copy_(sub_scale * factors.scale_unit.t());
    }
    // What each weight is at its turn, if those before it become `rounded`, or else stay as they are at theirs.
    const auto at_their_turns = [&](const Tensor& rounded) {
      Tensor turns = own(values).clone();
      for (int64_t j = 0; j + 1 < vector_size; ++j) {
        const Tensor error = (own(anchors) - (rounded.defined() ? rounded : turns)).narrow(1, j, 1);
        pass_on(block.coupling, error, first + j, turns.slice(1, j + 1), first + j + 1);
      }
      return turns;
    };
    Tensor rounded = search.of_vector(at_their_turns({}), own(importance), own(scale, 1), shift).levels * own(scale);
    if (!block.factors) {
      const Tensor turns = at_their_turns(rounded);
      const Tensor rise = ((turns - rounded).square() - (turns - own(anchors)).square()) * own(importance);
      rounded = at::where(rise.sum(1, true) < 0, rounded, own(anchors));
    }
    own(values).copy_(at_their_turns(rounded));
    own(errors).copy_(own(anchors) - rounded);
    own(codes).copy_(AffineGrid{block.affine.levels, own(scale), {}}.nearest_codes(rounded));
    pass_on(block.coupling, own(errors), first, values.slice(1, first + vector_size), first + vector_size);
  }
  return errors.t();
}

}  // namespace vqround::reference
