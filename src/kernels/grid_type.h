#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "kernels/lattice_shape.h"
#include "kernels/levels.h"

namespace vqround {

/// The grids that weights can be rounded to. `integer` takes its width and its groups from the recipe, and has a zero
/// for each group. `affine` is MLX's, and has a float minimum in place of that zero. The others are those of runtimes,
/// by the runtimes' names.
enum class GridType {
  integer,
  q2_k,
  q3_k,
  q4_k,
  q5_k,
  q6_k,
  q4_0,
  q5_0,
  q5_1,
  q8_0,
  iq4_nl,
  iq4_xs,
  nvfp4,
  mxfp4,
  iq1_s,
  iq1_m,
  iq2_xxs,
  iq2_xs,
  iq2_s,
  iq3_xxs,
  iq3_s,
  affine,
};

/// How a group's scale follows from its block's.
enum class SubScale {
  none,   ///< Each group is a block of its own.
  whole,  ///< Times a small whole number.
  odd,    ///< Times a small odd number.
  fp8,    ///< Times an FP8 (E4M3) number. The block is the whole matrix, and its scale is a power of two.
};

/// All that the solver, the soft layer and the kernels know of a type. The sizes of a configurable type are all 0.
struct GridTraits {
  GridType type;
  std::string_view name;
  int bits = 0;              ///< Of a code.
  int zero = 0;              ///< The code that stands for 0, where levels are even.
  int64_t group_size = 0;    ///< Weights that share a scale.
  int64_t block_size = 0;    ///< Weights that are stored together. It must divide a row.
  int64_t block_bytes = 0;   ///< What those take in a file.
  bool has_minimum = false;  ///< Each group also has a minimum, which is stored as its scale is.
  SubScale sub_scale = SubScale::none;
  int least_sub_scale = 0;                ///< Negative if a group's levels can be mirrored.
  int most_sub_scale = 0;                 ///< Also the largest factor on a block's minimum.
  std::optional<GridType> fallback = {};  ///< What llama.cpp takes for rows that the block does not divide.
  std::span<const float> uneven_levels = {};
  LatticeShape lattice = {};     ///< Has no rows if each weight may take any level.
  bool has_power_scale = false;  ///< Scales are powers of two.

  /// Only some vectors of codes are legal, so no weight can be rounded on its own.
  bool is_lattice() const { return lattice.rows > 0; }
  /// The whole bits that a weight takes in a file, as in the type's name. A lattice's codes have more.
  int width() const { return is_lattice() ? static_cast<int>(8 * block_bytes / block_size) : bits; }

  /// The recipe gives its width and its groups. It then stores its scales in the model's type.
  bool is_configurable() const { return block_size == 0; }
  bool is_affine() const { return is_configurable() && has_minimum; }
  /// GGUF is the only format that holds it as it is.
  bool is_ggml() const { return !is_configurable() && !has_matrix_scale(); }
  /// Its format also holds a quantized embedding and head, as its runtime's own files have.
  bool has_quantized_head() const { return is_ggml() || is_affine(); }
  /// One scale serves the whole matrix and those that runtimes fuse with it.
  bool has_matrix_scale() const { return sub_scale == SubScale::fp8; }
  bool has_tunable_scales() const { return !has_matrix_scale() && !has_power_scale; }
};

/// In the order of the enumerators.
std::span<const GridTraits> grid_types();
const GridTraits& traits_of(GridType type);

/// The type of that name, in any letter case.
std::optional<GridType> find_grid_type(std::string_view name);

/// `bits` counts only for the integer type.
Levels levels_of(GridType type, int bits);

/// `type`, or its fallback if its blocks do not divide a row of `inputs` weights. That one's may not either.
GridType type_for_row(GridType type, int64_t inputs);

/// llama.cpp's usual type for a width of 2 to 6 bits, or of 8.
GridType k_type(int64_t bits);

/// What a matrix takes in a file on a type other than `integer`, whose blocks divide its rows.
uint64_t matrix_bytes(GridType type, int64_t outputs, int64_t inputs);

}  // namespace vqround
