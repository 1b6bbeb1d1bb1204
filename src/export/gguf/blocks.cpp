#include "export/gguf/blocks.h"

#include "device/threads.h"
#include "export/gguf/block_layouts.h"
#include "export/gguf/lattice_layouts.h"

namespace vqround {
namespace {

/// An integer grid in the terms of a K type: both of a block's factors are the grid's scale, and the small whole
/// numbers that multiply them are 1 and the zero throughout.
Grid with_sub_scales(const Grid& grid, const BlockType& type, int64_t inputs) {
  constexpr int64_t least_group = 16;
  const int64_t blocks = inputs / type.weights;
  const Tensor scale = per_weight(grid.scale, blocks);
  const Tensor zero = per_weight(grid.zero, blocks);
  const Tensor sub_minimum = per_weight(zero.to(at::kByte).view(at::kChar), inputs / least_group);
  return {grid.bits, grid.symmetric, scale, zero, grid.type, sub_minimum.new_ones(sub_minimum.sizes()),
          scale,     sub_minimum};
}

/// The entries of each of `blocks` in a part of a grid, as `T`; none if the grid lacks it.
template <class T>
class BlockFields {
 public:
  BlockFields(const Tensor& part, ScalarType type, int64_t blocks)
      : part_(part.defined() ? part.to(type).contiguous() : at::empty({0}, type)), size_(part_.numel() / blocks) {}

  std::span<const T> of(int64_t block) const {
    return {static_cast<const T*>(part_.const_data_ptr()) + block * size_, size_};
  }
  T first(int64_t block, T otherwise) const { return size_ > 0 ? of(block)[0] : otherwise; }

 private:
  Tensor part_;
  size_t size_;
};

}  // namespace

std::vector<uint8_t> encode_blocks(const BlockType& type, const Quantized& weight) {
  const int64_t blocks = weight.codes.numel() / type.weights;
  const bool is_integer = weight.grid.traits().is_configurable();
  const Grid grid = is_integer ? with_sub_scales(weight.grid, type, weight.codes.size(1)) : weight.grid;
  const BlockFields<uint8_t> codes(weight.codes, at::kByte, blocks), zeros(grid.zero, at::kByte, blocks);
  const BlockFields<uint16_t> scales(grid.scale, at::kHalf, blocks), minima(grid.minimum, at::kHalf, blocks);
  const BlockFields<int8_t> sub_scales(grid.sub_scale, at::kChar, blocks),
      sub_minima(grid.sub_minimum, at::kChar, blocks);
  std::vector<uint8_t> bytes(blocks * type.bytes);
  parallel_parts(blocks, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const BlockValues values = {codes.of(i),        zeros.first(i, grid.traits().zero),
                                  scales.first(i, 0), minima.first(i, 0),
                                  sub_scales.of(i),   sub_minima.of(i)};
      const std::span block = std::span(bytes).subspan(i * type.bytes, type.bytes);
      grid.traits().is_lattice() ? encode_lattice_block(grid.type, values, block)
                                 : encode_block(type.id, values, block);
    }
  });
  return bytes;
}

}  // namespace vqround
