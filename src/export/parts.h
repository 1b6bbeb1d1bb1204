#pragma once

#include <functional>

#include "export/scheme.h"
#include "grid/quantized.h"

namespace vqround {

/// One of the tensors that stand for a layer's weight in a safetensors file.
struct Part {
  std::string name;
  DType type = DType::f32;
  std::vector<int64_t> shape;
  /// The part's values, in any type and layout, from a weight that is on the scheme's grid.
  std::function<Tensor(const Quantized&)> values;
  bool reads_codes = true;
};

/// Packs each row of whole numbers, of any type, into int32 words; and the way back.
Tensor pack_rows(const Tensor& matrix, int bits);
Tensor unpack_rows(const Tensor& matrix, int bits, int64_t columns);

/// The parts of `layer` in any format but GGUF.
std::vector<Part> layer_parts(const Scheme& scheme, const MatrixSpec& layer);

/// A part's values in `checkpoint`. Throws InputError, naming the tensor, if it is missing or of a wrong shape or type.
Tensor read_part(const Checkpoint& checkpoint, const Part& part);
[[noreturn]] void refuse_part(const Checkpoint& checkpoint, const std::string& name, std::string_view fault);

/// Puts a layer, or only its grid, together from its parts in a compressed-tensors or GPTQ checkpoint.
/// Throws InputError, naming the tensor, if one is missing or has a wrong shape, type or value.
Quantized read_parts(const Checkpoint& checkpoint, const Scheme& scheme, const MatrixSpec& layer);
Grid read_grid(const Checkpoint& checkpoint, const Scheme& scheme, const MatrixSpec& layer);

}  // namespace vqround
