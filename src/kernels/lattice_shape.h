#pragma once

namespace vqround {

/// The weights of a lattice type are chosen this many at a time.
constexpr int vector_size = 8;

/// Where a vector's signs come from.
enum class Signs {
  in_table,  ///< The table holds −1, 0 and 1, and all are then shifted down or up by `lattice_shift`.
  even,      ///< The table holds magnitudes. An even number of a vector's weights is negative.
  free,      ///< The table holds magnitudes, and any weight may be negative.
};

constexpr float lattice_shift = 0.125;

/// Which vectors a lattice type allows. A vector is one row of the type's table, or two rows of half the length.
struct LatticeShape {
  int rows = 0;
  int dim = 0;  ///< The length of a row.
  Signs signs = Signs::free;
  /// The root mean square of normally distributed weights, in units of the scale that suits them best.
  float usual_level = 0;
  int shift_size = 0;  ///< With signs in the table, the weights that share their shift: a vector, or a group.
};

}  // namespace vqround
