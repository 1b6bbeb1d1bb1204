#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

// The tensors of a model: their shapes, and their places in a checkpoint and in a GGUF file.

namespace vqround {

/// A tensor [count, rows, K] in which a checkpoint may keep a matrix of all of a block's experts.
struct Stack {
  std::string name = {};  ///< Empty if there is none.
  int64_t count = 0;
  int64_t rows = 0;
  /// The matrix starts at `first_row` of the entry `index`.
  int64_t index = 0;
  int64_t first_row = 0;
  bool is_usual = false;       ///< The family is published so, and its float weights are written so.
  int64_t row_step = 1;        ///< The matrix has every so-manyth row.
  bool is_transposed = false;  ///< Floats are stored as [count, K, rows].
  std::string mlx_name = {};   ///< The module in which MLX keeps this matrix of all experts.
};

/// Where a checkpoint keeps a module or tensor, if that is not simply under its own name.
struct Storage {
  std::string name = {};    ///< Empty means its own.
  bool transposed = false;  ///< The stored matrix is [K, N].
  /// The stored tensor has `rows` rows, and this one starts at `first_row` of them. Rows before the first are zeros.
  /// With `rows` at 0, it is the whole stored tensor.
  int64_t first_row = 0;
  int64_t rows = 0;
  Stack stack = {};  ///< Where it is if the checkpoint has no tensor of its name.
  /// The stored matrix has only the first half of the columns, and the one of this name has the rest.
  std::string right_half = {};
};

/// llama.cpp's order of a delta net's value heads. transformers has those of one key head side by side. llama.cpp has
/// the first of every key head, then the second of every one, and so on.
struct HeadTiling {
  int64_t key_heads = 0;  ///< Zero if nothing moves.
  int64_t first = 0;      ///< The value heads take all rows or columns from this one on.
  int64_t head_size = 1;

  explicit operator bool() const { return key_heads > 0; }
};

/// How GGUF cuts a matrix in two. Its rows are those of `heads` equal heads, whose first `rows` stay in the first
/// tensor.
struct GgufSplit {
  std::string second_name = {};  ///< Empty if the matrix stays whole.
  int64_t rows = 0;
  /// With heads, both tensors are stacks with an entry for each, and those of the first are transposed.
  int64_t heads = 0;

  explicit operator bool() const { return !second_name.empty(); }
};

/// Where a GGUF file keeps a module or tensor. Those that have one name are joined there, row after row.
struct GgufPlace {
  std::string name = {};
  /// Rotary positions pair the two halves of a head, but some of llama.cpp's architectures pair neighbours.
  /// For those, this is the size of the heads within which the rows are interleaved.
  int64_t interleaved_head = 0;
  int64_t skipped_rows = 0;  ///< Left out at the start.
  /// The file holds (value + offset) × factor.
  double offset = 0;
  double factor = 1;
  HeadTiling tiled_rows = {};
  HeadTiling tiled_columns = {};    ///< See ModelConfig::has_gguf_columns.
  bool is_exponential = false;      ///< The file holds exp(value) × factor.
  bool is_squeezed = false;         ///< The file leaves out the dimensions of size 1, but for the last.
  bool is_fp32 = false;             ///< It is, whichever type the model has.
  std::vector<int64_t> shape = {};  ///< In the file, if that has the same values in another shape.
  GgufSplit split = {};
  /// A matrix that the solver leaves alone, but that is too large to stay float in a file whose embedding is not.
  bool takes_8_bits = false;
  bool is_key = false;  ///< The file has these integers among the architecture's keys.
};

/// A tensor that stays float.
struct TensorSpec {
  std::string name;
  std::vector<int64_t> shape;
  Storage storage = {};
  GgufPlace gguf = {};
  bool is_linear = false;      ///< It is the weight of an nn.Linear, which loaders must be told to leave float.
  int64_t integers_below = 0;  ///< If positive, it holds integers from 0 up to, but without, this number.
};

/// A matrix by its block, and its place in that block's list.
struct MatrixId {
  int64_t block = 0;
  int64_t index = 0;
  auto operator<=>(const MatrixId&) const = default;
};

/// The `block` of the matrices that lie outside the blocks, such as the embedding and the head.
constexpr int64_t outside_blocks = -1;

/// A weight matrix [N, K], and perhaps its bias.
struct MatrixSpec {
  MatrixId id;
  std::string name;  ///< The module's full name, without ".weight".
  int64_t outputs = 0;
  int64_t inputs = 0;
  bool has_bias = false;
  /// The index of the first of the block's matrices that runtimes fuse it with. Such a set must share a grid type.
  int64_t fused_set = 0;
  Storage storage = {};
  GgufPlace gguf = {};
  bool is_mxfp4 = false;  ///< The checkpoint holds it in MXFP4, so it lies on that grid already.

  int64_t weights() const { return outputs * inputs; }
  /// The routed expert that it belongs to, if any. A block lists all its experts' gate matrices in a row, then their up
  /// matrices, and then their down matrices. GGUF has one tensor for each of the three rows.
  std::optional<int64_t> expert() const {
    return storage.stack.count > 0 ? std::optional(storage.stack.index) : std::nullopt;
  }
};

enum class NormKind { rms, layer };

struct NormSpec {
  NormKind kind = NormKind::rms;
  double epsilon = 0;
  bool has_weights = true;
  double gain_offset = 0;  ///< The gain is this plus the stored weight.
  std::string name = {};   ///< The module's full name.
  int64_t size = 0;
  Storage storage = {};
  GgufPlace gguf = {};
  int64_t groups = 1;  ///< An RMS norm treats so many equal runs of its values each on its own.
};

/// The part of a float tensor that a block uses: `count` indices of dimension `dim`, from `first` on.
struct ConstantSpec {
  TensorSpec tensor;
  int64_t dim = 0;
  int64_t first = 0;
  int64_t count = 0;
};

/// Some of a matrix's outputs. A fused matrix gives several operands, each as such a range.
struct OutputRange {
  int64_t matrix = 0;
  int64_t first = 0;
  int64_t size = 0;
  bool operator==(const OutputRange&) const = default;
};

/// The state that passes from block to block is [B, T, S]. It starts with the residual streams, of D columns each.
/// A lane is a further range of columns, in which a model carries other values to later blocks.
struct Lane {
  int64_t first = 0;
  int64_t size = 0;
};

/// Where a GGUF file has row or column `index`, of `count`.
int64_t tiled_index(const HeadTiling& tiling, int64_t index, int64_t count);

}  // namespace vqround
