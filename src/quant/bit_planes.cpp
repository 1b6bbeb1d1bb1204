#include "quant/bit_planes.h"

namespace vqround {

Tensor pack_lowest_bits(const Tensor& values) {
  Tensor plane = at::zeros(bit_plane_shape(values), values.options().dtype(at::kByte));
  for (int bit = 0; const Tensor& some : values.split(plane.size(1), 1)) {
    plane.narrow(1, 0, some.size(1)).add_(some.to(at::kByte).bitwise_and(1), 1 << bit++);
  }
  return plane;
}

Tensor unpack_lowest_bits(const Tensor& plane, int64_t columns) {
  Tensor bits = plane.new_empty({plane.size(0), columns});
  for (int bit = 0; const Tensor& some : bits.split(plane.size(1), 1)) {
    some.copy_(plane.narrow(1, 0, some.size(1)).bitwise_and(1 << bit++).clamp_max_(1));
  }
  return bits;
}

Tensor codes_with_parity(const Tensor& position, int fraction_bits, const Tensor& parity) {
  Tensor base = position.bitwise_right_shift(fraction_bits).to(at::kByte);
  return base.add_(unpack_lowest_bits(parity, base.size(1)).bitwise_xor_(base).bitwise_and_(1));
}

}  // namespace vqround
