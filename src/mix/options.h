#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "grid/options.h"
#include "mix/named_mixes.h"

namespace vqround {

struct LayerPattern {
  /// The width that leaves a layer in the model's own float type.
  static constexpr int64_t float_bits = 16;

  std::string pattern;
  int64_t bits = 0;
};

/// The types in which each weight has a level of its own, except for MXFP4. Where two have one size, the first counts
/// as the smaller.
constexpr std::array scalar_types = {GridType::q2_k,   GridType::q3_k, GridType::iq4_xs, GridType::q4_k,
                                     GridType::q5_k,   GridType::q6_k, GridType::q8_0,   GridType::q4_0,
                                     GridType::iq4_nl, GridType::q5_0, GridType::q5_1};

/// Those, and then the rest of llama.cpp's types.
inline std::vector<GridType> all_mix_types() {
  std::vector<GridType> types(scalar_types.begin(), scalar_types.end());
  for (const GridTraits& traits : grid_types()) {
    if (traits.is_ggml() && std::ranges::count(types, traits.type) == 0) types.push_back(traits.type);
  }
  return types;
}

/// How layers come to have different widths.
struct MixOptions {
  double extra_bits = 0;  ///< What the mean width may have above GridOptions::bits; below 1.
  std::vector<LayerPattern> patterns;

  /// The type of the embedding and the head. Without one they stay float, unless the choice is open.
  std::optional<GridType> head = {};
  bool is_head_open = false;  ///< Once the grid type is settled, lets the size budget choose the head's type.

  /// The most bytes of the whole output, or the mix whose file gives that number. At most one is set.
  uint64_t size = 0;
  std::optional<NamedMix> named_size = {};

  bool portable = false;  ///< A size is shared out only in ways that every backend of llama.cpp runs at full speed.
  bool by_rules = false;
  bool all_parts = false;
  /// Those of llama.cpp's types among which a size, or an open head, may choose.
  std::vector<GridType> types = {scalar_types.begin(), scalar_types.end()};

  /// Someone who picks a file by the name of a K mix may have a backend without the IQ types, such as OpenCL or
  /// Hexagon. A list of the user's own counts as it is.
  bool avoids(GridType type) const {
    const bool is_usual_list = types == all_mix_types() || std::ranges::equal(types, scalar_types);
    const bool is_rare = traits_of(type).name.starts_with("IQ") || type == GridType::mxfp4;
    return portable && named_size && !named_size->is_iq() && is_usual_list && is_rare;
  }
  bool quantizes_head() const { return head || is_head_open; }
  bool has_size() const { return size > 0 || named_size; }

  static constexpr std::string_view section = "grid";
  static void declare_keys(auto& keys) {
    keys.output_limit(
        {"size", Release::v0_3,
         "The most that the whole output may take; types or widths follow from their measured effect on KL", "--size",
         "grid.type"});
    keys.head_type({"head", Release::v0_3,
                    "The type of the head and the embedding; auto quantizes them on llama.cpp's types and in MLX", "",
                    "grid.size"});
    keys.add(
        {"portable", Release::v0_4,
         "In a GGUF file of a given size, gate and up share a type, and a named K mix has no IQ type", "", "grid.head"},
        &MixOptions::portable);
    keys.add({"by_rules", Release::v0_4,
              "Share out a size or a fraction of a bit by llama.cpp's rules, which needs no text", "", "grid.portable"},
             &MixOptions::by_rules);
    keys.type_list(
        {"types", Release::v0_4,
         "The types among which a GGUF file of a given size chooses; scalar leaves out the lattices and MXFP4", "",
         "grid.by_rules"},
        &MixOptions::types);
    keys.add(
        {"all_parts", Release::v0_4,
         "A GGUF output also gets the model's draft head and, in a folder, its vision projector", "", "grid.types"},
        &MixOptions::all_parts);
    keys.layer_patterns(
        {"layer_bits", Release::v0_2, "Other widths for the layers whose names have these parts, with * as a wildcard",
         "", "grid.bits"},
        &MixOptions::patterns);
  }
};

}  // namespace vqround
