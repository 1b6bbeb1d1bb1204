#include "kernels/grid_type.h"

#include <algorithm>
#include <array>

#include "base/errors.h"

namespace vqround {
namespace {

constexpr std::array<float, 16> iq4_levels = {-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113};
/// FP4 (E2M1) has 16 codes, two of which are 0.
constexpr std::array<float, 15> fp4_levels = {-6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6};

/// −1, 0 and 1, each shifted down and up by an eighth.
constexpr std::array<float, 6> iq1_levels = {-1.125, -0.875, -0.125, 0.125, 0.875, 1.125};
constexpr std::array<float, 6> iq2_levels = {-5.375, -3.125, -1, 1, 3.125, 5.375};
constexpr std::array<float, 16> iq3_xxs_levels = {-15.5, -13, -11, -9, -7, -5, -3, -1, 1, 3, 5, 7, 9, 11, 13, 15.5};
constexpr std::array<float, 16> iq3_s_levels = {-15, -13, -11, -9, -7, -5, -3, -1, 1, 3, 5, 7, 9, 11, 13, 15};

constexpr auto all_types = [] {
  using enum GridType;
  using enum SubScale;
  return std::to_array<GridTraits>({
      {integer, "int"},
      // Bits and zero; group, block and its bytes; minimum; sub-scales and their range; fallback; levels.
      {q2_k, "Q2_K", 2, 0, 16, 256, 84, true, whole, 0, 15, q4_0},
      {q3_k, "Q3_K", 3, 4, 16, 256, 110, false, whole, -32, 31, q4_0},
      {q4_k, "Q4_K", 4, 0, 32, 256, 144, true, whole, 0, 63, q5_0},
      {q5_k, "Q5_K", 5, 0, 32, 256, 176, true, whole, 0, 63, q5_1},
      {q6_k, "Q6_K", 6, 32, 16, 256, 210, false, whole, -128, 127, q8_0},
      {q4_0, "Q4_0", 4, 8, 32, 32, 18},
      {q5_0, "Q5_0", 5, 16, 32, 32, 22},
      {q5_1, "Q5_1", 5, 0, 32, 32, 24, true},
      {q8_0, "Q8_0", 8, 128, 32, 32, 34},
      {iq4_nl, "IQ4_NL", 4, 0, 32, 32, 18, false, none, 0, 0, {}, iq4_levels},
      {iq4_xs, "IQ4_XS", 4, 0, 32, 256, 136, false, whole, -32, 31, iq4_nl, iq4_levels},
      {nvfp4, "NVFP4", 4, 0, 16, 16, 9, false, fp8, 0, 448, {}, fp4_levels},
      {mxfp4, "MXFP4", 4, 0, 32, 32, 17, false, none, 0, 0, {}, fp4_levels, {}, true},
      // Then the table's rows, their length and their signs; the usual level; the weights that share a shift.
      {iq1_s, "IQ1_S", 3, 0, 32, 256, 50, false, odd, 1, 15, iq4_nl, iq1_levels, {2048, 8, Signs::in_table, 0.82, 32}},
      {iq1_m, "IQ1_M", 3, 0, 16, 256, 56, false, odd, 1, 15, iq4_nl, iq1_levels, {2048, 8, Signs::in_table, 0.82, 8}},
      {iq2_xxs, "IQ2_XXS", 3, 0, 32, 256, 66, false, odd, 1, 31, iq4_nl, iq2_levels, {256, 8, Signs::even, 2.8}},
      {iq2_xs, "IQ2_XS", 3, 0, 16, 256, 74, false, odd, 1, 31, iq4_nl, iq2_levels, {512, 8, Signs::even, 2.8}},
      {iq2_s, "IQ2_S", 3, 0, 16, 256, 82, false, odd, 1, 31, iq4_nl, iq2_levels, {1024, 8, Signs::free, 2.8}},
      {iq3_xxs, "IQ3_XXS", 4, 0, 32, 256, 98, false, odd, 1, 31, iq4_nl, iq3_xxs_levels, {256, 4, Signs::even, 6.3}},
      {iq3_s, "IQ3_S", 4, 0, 32, 256, 110, false, odd, 1, 31, iq4_nl, iq3_s_levels, {512, 4, Signs::free, 6.3}},
      {.type = affine, .name = "affine", .has_minimum = true},
  });
}();

}  // namespace

std::span<const GridTraits> grid_types() { return all_types; }

const GridTraits& traits_of(GridType type) { return all_types.at(static_cast<size_t>(type)); }

std::optional<GridType> find_grid_type(std::string_view name) {
  const auto found = std::ranges::find(all_types, ascii_lower(name),
                                       [](const GridTraits& traits) { return ascii_lower(traits.name); });
  return found != all_types.end() ? std::optional(found->type) : std::nullopt;
}

Levels levels_of(GridType type, int bits) {
  const GridTraits& traits = traits_of(type);
  const std::span<const float> uneven = traits.uneven_levels;
  if (uneven.empty()) return {(1 << (traits_of(type).is_configurable() ? bits : traits.bits)) - 1};
  Levels levels = {static_cast<int>(uneven.size()) - 1, false};
  std::ranges::fill(levels.table, uneven.back());
  std::ranges::copy(uneven, levels.table);
  return levels;
}

GridType type_for_row(GridType type, int64_t inputs) {
  const GridTraits& traits = traits_of(type);
  return traits.fallback && inputs % traits.block_size != 0 ? *traits.fallback : type;
}

GridType k_type(int64_t bits) {
  const auto found = std::ranges::find(all_types, bits, &GridTraits::bits);
  if (bits == 0 || found == all_types.end()) fail("llama.cpp has no type of {} bits", bits);
  return found->type;
}

uint64_t matrix_bytes(GridType type, int64_t outputs, int64_t inputs) {
  const GridTraits& traits = traits_of(type);
  const uint64_t shared_scale = traits.has_matrix_scale() ? sizeof(float) : 0;
  return outputs * (inputs / traits.block_size) * traits.block_bytes + shared_scale;
}

}  // namespace vqround
