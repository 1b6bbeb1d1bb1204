#include "quant/rounded.h"

#include "kernels/transfer.h"
#include "quant/bit_planes.h"

namespace vqround {

Rounded Rounded::to(Device device) const { return {grid.to(device), upload(position, device), upload(parity, device)}; }

// Remainders are counted in units of 1 / (2^f − 1), so that 0 and 1 are exact and the top bit says "½ or more".

Rounded rounded_at(const Grid& grid, const Tensor& base, const Tensor& remainder) {
  const int unit = 1 << (15 - grid.bits);
  return {grid, (remainder * (unit - 1)).round_().add_(base.clamp(-1, grid.top()), unit).to(at::kShort).contiguous()};
}

Tensor remainder_of(const Rounded& rounded) {
  const int mask = (1 << rounded.fraction_bits()) - 1;
  return rounded.position.bitwise_and(mask).to(at::kFloat).div_(std::max(mask, 1));
}

Quantized harden(const Rounded& rounded) {
  const int bits = rounded.fraction_bits();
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

Rounded round_nearest(const Tensor& weight, const Grid& grid) {
  const Ruler ruler = weight_ruler(grid, weight.size(1));
  return around_codes(grid, ruler.nearest_codes(weight), ruler.steps(weight).add_(ruler.zero));
}

int64_t chunk_rows(int64_t columns, Device device) {
  return std::max<int64_t>((device.is_cpu() ? 1 << 21 : 1 << 25) / columns, 384);
}

}  // namespace vqround
