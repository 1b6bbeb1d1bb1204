#pragma once

#include <span>

#include "export/scheme.h"
#include "weights/gguf.h"

namespace vqround {

/// Neighbouring weights of one group: each is `scale` × (code − `zero`).
struct BlockValues {
  std::span<const uint8_t> codes;
  int zero = 0;
  uint16_t scale = 0;  ///< The bits of a positive fp16 number.
};

/// One of ggml's block types, used so that it holds a grid's values exactly.
struct BlockType {
  GgmlType id;
  uint32_t file_type;  ///< What llama.cpp calls a file that is mostly of this type.
  int64_t weights;
  int64_t bytes;
  int bits;
  bool has_zero;  ///< Without one, a block holds code − zero as a signed number of `bits` bits.
  /// Fills `block`, which starts as zeros.
  void (*encode)(const BlockValues& values, std::span<uint8_t> block);

  uint64_t bytes_for(int64_t count) const { return count / weights * bytes; }
};

/// The smallest type that holds `layer` exactly. Throws InputError, with the remedy, if none does.
const BlockType& smallest_block_type(const Scheme& scheme, const MatrixSpec& layer);

/// The blocks of `codes`, which are whole groups of one size with an entry each in `zeros` and in `scales` (fp16).
std::vector<uint8_t> encode_blocks(const BlockType& type, std::span<const uint8_t> codes,
                                   std::span<const uint8_t> zeros, std::span<const uint16_t> scales);

}  // namespace vqround
