#pragma once

#include <cstdint>
#include <span>

#include "weights/gguf.h"

namespace vqround {

/// The weights of one block: each is scale × sub-scale × (level − `zero`) − minimum × sub-minimum.
/// A layout reads only the fields that it has.
struct BlockValues {
  std::span<const uint8_t> codes;
  int zero = 0;
  uint16_t scale = 0;  ///< The bits of an fp16 number, like `minimum`.
  uint16_t minimum = 0;
  std::span<const int8_t> sub_scales;
  std::span<const int8_t> sub_minima;
};

/// Lays `values` out in `block`, which starts as zeros and has the size of a block of `type`.
void encode_block(GgmlType type, const BlockValues& values, std::span<uint8_t> block);

}  // namespace vqround
