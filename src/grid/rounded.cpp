#include "grid/rounded.h"

#include "device/transfer.h"
#include "grid/bit_planes.h"
#include "grid/lattice_fit.h"

namespace vqround {

namespace {

class RoundedLinear final : public Linear {
 public:
  explicit RoundedLinear(const Rounded& rounded)
      : Linear(rounded.position.size(0), rounded.columns()), rounded_(rounded) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return quantized_linear(harden(rounded_.rows(first, count)))->rows(0, count, type);
  }
  std::shared_ptr<const Linear> to(Device device) const override {
    return device.is_cpu() ? shared_from_this() : quantized_linear(harden(rounded_.to(device)));
  }

 private:
  Rounded rounded_;
};

/// at::cat(), but a view if `parts` follow one another in one tensor.
Tensor joined_tensor(const std::vector<Tensor>& parts) {
  const Tensor& first = parts.front();
  for (int64_t offset = first.storage_offset(); const Tensor& part : parts) {
    if (!part.is_alias_of(first) || !part.is_contiguous() || part.storage_offset() != offset) return at::cat(parts);
    offset += part.numel();
  }
  return first.as_strided({first.size(0) * std::ssize(parts), first.size(1)}, {first.size(1), 1});
}

}  // namespace

Rounded Rounded::map(const std::function<Tensor(const Tensor&)>& change) const {
  return {grid.map(change), change(position), parity.defined() ? change(parity) : parity, is_compact, packed_columns};
}

Rounded Rounded::rows(int64_t first, int64_t count) const {
  return map([=](const Tensor& part) { return part.narrow(0, first, count); });
}

Rounded Rounded::to(Device device) const {
  return map([=](const Tensor& part) { return upload(part, device); });
}

Rounded joined_rows(const std::vector<Rounded>& parts) {
  Rounded whole = parts.front();
  const auto join = [&](Tensor& own, const auto& part_of) {
    if (!own.defined() || parts.size() == 1) return;
    std::vector<Tensor> all(parts.size());
    std::ranges::transform(parts, all.begin(), part_of);
    own = joined_tensor(all);
  };
  join(whole.position, [](const Rounded& part) { return part.position; });
  join(whole.parity, [](const Rounded& part) { return part.parity; });
  for (const auto& [name, member] : grid_parts)
    join(whole.grid.*member, [of_grid = member](const Rounded& part) { return part.grid.*of_grid; });
  return whole;
}

std::shared_ptr<const Linear> rounded_linear(const Rounded& rounded) {
  return std::make_shared<RoundedLinear>(rounded);
}

// Remainders are counted in units of 1 / (2^f − 1), so that 0 and 1 are exact and the top bit says "½ or more".

Rounded rounded_at(const Grid& grid, const Tensor& base, const Tensor& remainder) {
  const int unit = 1 << (15 - grid.bits);
  return {grid, (remainder * (unit - 1)).round_().add_(base.clamp(-1, grid.top()), unit).to(at::kShort).contiguous()};
}

Quantized harden(const Rounded& rounded) {
  const int bits = rounded.fraction_bits();
  if (rounded.packed_columns > 0)
    return {rounded.grid, unpack_codes(rounded.position, rounded.columns(), rounded.grid.bits)};
  if (bits == 0) return {rounded.grid, rounded.position};
  const Tensor& position = rounded.position;
  const Tensor codes = at::empty(position.sizes(), position.options().dtype(at::kByte));
  for (int64_t first = 0, step = chunk_rows(codes.size(1), codes.device()); first < codes.size(0); first += step) {
    const auto rows = [&](const Tensor& all) { return all.slice(0, first, first + step); };
    const Tensor on_grid = rows(position).clamp(0, rounded.grid.top() << bits);
    rows(codes).copy_(rounded.parity.defined() ? codes_with_parity(on_grid, bits, rows(rounded.parity))
                                               : on_grid.add_(1 << (bits - 1)).bitwise_right_shift_(bits));
  }
  return {rounded.grid, codes};
}

Rounded around_codes(const Grid& grid, const Tensor& codes, const Tensor& position) {
  constexpr double reach = 0.5 - 1e-6;
  const Tensor shift = (position - codes).clamp_(-reach, reach);
  const Tensor whole = shift.floor();
  return rounded_at(grid, codes + whole, shift.sub_(whole));
}

Rounded round_nearest(const Tensor& weight, const Grid& grid, const Tensor& importance) {
  if (grid.traits().is_lattice()) {
    const Quantized nearest =
        nearest_vectors(weight, importance.defined() ? importance : weight.new_ones({weight.size(1)}), grid);
    return rounded_at(nearest.grid, nearest.codes.to(at::kFloat), weight.new_zeros(weight.sizes()));
  }
  const AffineGrid affine = weight_affine(grid, weight.size(1));
  return around_codes(grid, affine.nearest_codes(weight), affine.steps(weight).add_(affine.zero));
}

int64_t chunk_rows(int64_t columns, Device device) {
  return std::max<int64_t>((device.is_cpu() ? 1 << 21 : 1 << 25) / columns, 384);
}

}  // namespace vqround
