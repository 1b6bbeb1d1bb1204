#include "kernels/lattice.h"

#include <ggml.h>

#include <algorithm>
#include <bit>
#include <map>

#include "base/errors.h"

namespace vqround {
namespace {

/// A block of each of these types starts with its scale and the low byte of its first row's index.
struct TableSource {
  ggml_type type;
  size_t high_bits_at = 0;  ///< The byte that starts with the rest of that index.
};

TableSource table_source(GridType type) {
  using enum GridType;
  // IQ1_M has the table of IQ1_S.
  static const std::map<GridType, TableSource> sources = {
      {iq1_s, {GGML_TYPE_IQ1_S, 34}},  {iq1_m, {GGML_TYPE_IQ1_S, 34}}, {iq2_xxs, {GGML_TYPE_IQ2_XXS}},
      {iq2_xs, {GGML_TYPE_IQ2_XS, 3}}, {iq2_s, {GGML_TYPE_IQ2_S, 66}}, {iq3_xxs, {GGML_TYPE_IQ3_XXS}},
      {iq3_s, {GGML_TYPE_IQ3_S, 66}}};
  return sources.at(type);
}

/// The weights of a block that starts with `row`, has a scale of 1, and is zero otherwise. Such a block has sub-scales
/// of 1, no negated weights, and an upward shift.
std::vector<float> decoded_row(const TableSource& source, int row) {
  const ggml_type_traits& traits = *ggml_get_type_traits(source.type);
  constexpr uint8_t high_byte_of_one = 0x3c;
  std::vector<uint8_t> block(traits.type_size);
  block[source.high_bits_at] = row >> 8;
  block[1] = high_byte_of_one;
  block[2] = row & 0xff;
  std::vector<float> weights(traits.blck_size);
  traits.to_float(block.data(), weights.data(), traits.blck_size);
  return weights;
}

}  // namespace

const Lattice& Lattice::of(GridType type) {
  static const std::map<GridType, Lattice> all = [] {
    std::map<GridType, Lattice> made;
    for (const GridTraits& traits : grid_types()) {
      if (traits.is_lattice()) made.emplace(traits.type, Lattice(traits));
    }
    return made;
  }();
  return all.at(type);
}

Lattice::Lattice(const GridTraits& traits) : traits_(traits), row_by_key_(1 << 13, -1) {
  const LatticeShape& shape = traits.lattice;
  const Levels levels = levels_of(traits.type, 0);
  table_.resize(static_cast<size_t>(shape.rows) * shape.dim);
  std::vector<uint8_t> codes(shape.dim);
  for (int row = 0; row < shape.rows; ++row) {
    const std::vector<float> weights = decoded_row(table_source(traits.type), row);
    for (int j = 0; j < shape.dim; ++j) {
      codes[j] = levels.nearest(weights[j], 0);
      if (levels.at(codes[j]) != weights[j]) fail("ggml's {} has the unknown level {}", traits.name, weights[j]);
      table_[j * shape.rows + row] = weights[j] - (shape.signs == Signs::in_table ? lattice_shift : 0);
    }
    row_by_key_.at(key_of(codes)) = static_cast<int16_t>(row);
  }
}

int Lattice::key_of(std::span<const uint8_t> codes) const {
  const int half = static_cast<int>(traits_.uneven_levels.size()) / 2;
  int key = 0;
  for (const int code : codes) {
    const int magnitude = code >= half ? code - half : half - 1 - code;
    key = key * half + (traits_.lattice.signs == Signs::in_table ? code / 2 : magnitude);
  }
  return key;
}

LatticePoint Lattice::locate(std::span<const uint8_t> codes) const {
  const LatticeShape& shape = traits_.lattice;
  LatticePoint point;
  bool is_legal = true;
  for (int part = 0; part < vector_size / shape.dim; ++part) {
    point.rows.at(part) = row_by_key_.at(key_of(codes.subspan(static_cast<size_t>(part) * shape.dim, shape.dim)));
    is_legal = is_legal && point.rows.at(part) >= 0;
  }
  if (shape.signs == Signs::in_table) {
    point.is_shifted_down = codes[0] % 2 == 0;
    is_legal = is_legal && std::ranges::all_of(codes, [&](int code) { return code % 2 == codes[0] % 2; });
  } else {
    for (int j = 0; j < vector_size; ++j) point.signs |= traits_.uneven_levels[codes[j]] < 0 ? 1 << j : 0;
    is_legal = is_legal && (shape.signs == Signs::free || std::popcount<unsigned>(point.signs) % 2 == 0);
  }
  if (!is_legal) fail("a vector of weights does not lie on the lattice of {}", traits_.name);
  return point;
}

}  // namespace vqround
