#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "base/key_text.h"
#include "kernels/grid_type.h"
#include "model/spec/spec.h"

namespace vqround {

struct GridOptions {
  int64_t bits = 4;
  int64_t group_size = 0;
  bool symmetric = false;
  bool search = false;
  /// The layers whose width is not `bits`. No key sets it: see choose_widths().
  std::map<MatrixId, int64_t> layer_bits = {};
  /// Any other type than `integer` fixes the width and the groups.
  GridType type = GridType::integer;
  /// The layers whose type is not `type`, and the embeddings that are quantized. No key sets it either.
  std::map<MatrixId, GridType> layer_types = {};
  /// For a type with one scale for a whole matrix: the largest magnitude among the weights that share that scale.
  /// At 0, it is that of the weights that the grid is fitted to.
  double largest_weight = 0;
  /// The blocks' matrices that are not quantized at all. They have no rounding in any stage.
  std::set<MatrixId> float_layers = {};
  /// The type of the draft head's matrices, if the output has them.
  std::optional<GridType> draft_type = {};
  /// The mix of llama.cpp's whose size was asked for, if any. A file is named and labelled by it.
  std::string_view mix_name = {};

  const GridTraits& traits() const { return traits_of(type); }

  bool quantizes(MatrixId id) const {
    return id.block == outside_blocks ? layer_types.contains(id) : !float_layers.contains(id);
  }
  /// Whether `matrix` lies on its grid already, and so is copied as it is.
  bool copies(const MatrixSpec& matrix) const { return matrix.is_mxfp4 && of(matrix.id).type == GridType::mxfp4; }

  /// Of one layer's options: the type's name, or an integer grid's width.
  std::string label() const {
    return traits().is_configurable() ? std::to_string(bits) : std::string(traits_of(type).name);
  }

  /// The options of one layer, with the width and the group size of its type.
  GridOptions of(MatrixId id) const {
    const GridTraits& own = traits_of(layer_types.contains(id) ? layer_types.at(id) : type);
    if (!own.is_configurable()) return {own.bits, own.group_size, false, search, {}, own.type};
    return {layer_bits.contains(id) ? layer_bits.at(id) : bits, group_size, symmetric, search, {}, own.type};
  }

  static constexpr std::string_view section = "grid";
  static void declare_keys(auto& keys) {
    keys.grid_type({"type", Release::v0_3,
                    "Quantization type, such as Q4_K_M or NVFP4; int and affine take --bits and --group-size, and auto "
                    "follows --format. As a flag, a list or all makes a ladder",
                    "--type"},
                   &GridOptions::type);
    keys.mean_width(
        {"bits", Release::v0_1, "Bits of each weight; a fraction is shared out by measured sensitivity", "--bits"},
        &GridOptions::bits);
    keys.group_size({"group_size", Release::v0_1, "Weights that share a scale; 0 is a whole row", "--group-size"},
                    &GridOptions::group_size);
    keys.add({"symmetric", Release::v0_1, "Fix every zero point at the middle code", "--sym"}, &GridOptions::symmetric);
    keys.add({"search", Release::v0_1, "Narrow each grid where that lowers the error, instead of spanning min to max"},
             &GridOptions::search);
  }
};

}  // namespace vqround
