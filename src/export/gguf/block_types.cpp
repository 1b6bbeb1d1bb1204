#include "export/gguf/block_types.h"

#include <algorithm>
#include <array>
#include <numeric>

#include "base/errors.h"
#include "mix/named_mixes.h"

namespace vqround {
namespace {

/// ggml's number for a grid type, and llama.cpp's for a file of it: the one with an S, where it has several.
struct GgmlNames {
  GridType type;
  GgmlType id;
  uint32_t file_type;
};

constexpr auto ggml_names = std::to_array<GgmlNames>({
    {GridType::q2_k, GgmlType::q2_k, 10},       {GridType::q3_k, GgmlType::q3_k, 11},
    {GridType::q4_k, GgmlType::q4_k, 14},       {GridType::q5_k, GgmlType::q5_k, 16},
    {GridType::q6_k, GgmlType::q6_k, 18},       {GridType::q4_0, GgmlType::q4_0, 2},
    {GridType::q5_0, GgmlType::q5_0, 8},        {GridType::q5_1, GgmlType::q5_1, 9},
    {GridType::q8_0, GgmlType::q8_0, 7},        {GridType::iq4_nl, GgmlType::iq4_nl, 25},
    {GridType::iq4_xs, GgmlType::iq4_xs, 30},   {GridType::nvfp4, GgmlType::nvfp4, 39},
    {GridType::mxfp4, GgmlType::mxfp4, 38},     {GridType::iq1_s, GgmlType::iq1_s, 24},
    {GridType::iq1_m, GgmlType::iq1_m, 31},     {GridType::iq2_xxs, GgmlType::iq2_xxs, 19},
    {GridType::iq2_xs, GgmlType::iq2_xs, 20},   {GridType::iq2_s, GgmlType::iq2_s, 28},
    {GridType::iq3_xxs, GgmlType::iq3_xxs, 23}, {GridType::iq3_s, GgmlType::iq3_s, 26},
});

/// The smallest type whose blocks lie within groups of `group_size` and hold an integer grid's values.
std::optional<BlockType> integer_block_type(const GridOptions& grid, int64_t group_size) {
  constexpr BlockType q2_0 = {GgmlType::q2_0, 41, 64, 18};
  if (grid.bits == 2 && grid.symmetric && group_size % q2_0.weights == 0) return q2_0;
  using enum GridType;
  for (const GridType type : {q2_k, q3_k, q4_0, q4_k, q5_0, q8_0}) {
    const GridTraits& traits = traits_of(type);
    // Without a minimum, a block holds code − zero, which spans twice the codes' range if the zero may be anywhere.
    const int64_t needed = traits.has_minimum || grid.symmetric ? grid.bits : grid.bits + 1;
    if (traits.bits >= needed && group_size % traits.block_size == 0) return block_type(type);
  }
  return {};
}

}  // namespace

BlockType block_type(GridType type) {
  const GridTraits& traits = traits_of(type);
  const auto names = std::ranges::find(ggml_names, type, &GgmlNames::type);
  if (names == ggml_names.end()) fail("ggml has no type {}", traits.name);
  // ggml stores NVFP4's groups in fours.
  const int64_t joined = traits.has_matrix_scale() ? 4 : 1;
  return {names->id, names->file_type, joined * traits.block_size, joined * traits.block_bytes};
}

BlockType smallest_block_type(const Scheme& scheme, const MatrixSpec& layer) {
  if (!scheme.grid.traits().is_configurable()) {
    const BlockType type = block_type(scheme.grid.type);
    if (layer.inputs % type.weights == 0) return type;
    refuse("gguf cannot hold {} in {}, as its {} inputs are not a multiple of {}: use --format compressed-tensors",
           layer.name, scheme.grid.label(), layer.inputs, type.weights);
  }
  int64_t group_size = scheme.group_size(layer);
  if (const HeadTiling& moved = layer.gguf.tiled_columns; moved && group_size < layer.inputs)
    group_size = std::gcd(group_size, moved.head_size);
  if (const std::optional<BlockType> type = integer_block_type(scheme.grid, group_size)) return *type;
  if (layer.inputs % 32 != 0) {
    refuse("gguf cannot hold {}, whose {} inputs are not a multiple of 32: use --format compressed-tensors", layer.name,
           layer.inputs);
  }
  if (group_size % 32 != 0) {
    refuse("gguf cannot hold groups of {} weights: use a --group-size that is a multiple of 32, or another --format",
           group_size);
  }
  refuse("gguf cannot hold an asymmetric grid of {} bits: quantize with --sym, or use another --format",
         scheme.grid.bits);
}

uint32_t gguf_file_type(const Scheme& scheme, const MatrixSpec& first) {
  if (const std::optional<NamedMix> mix = find_named_mix(scheme.grid.mix_name)) return mix->file_type;
  if (!scheme.grid.traits().is_configurable()) return block_type(scheme.grid.type).file_type;
  return smallest_block_type(scheme.of(first), first).file_type;
}

}  // namespace vqround
