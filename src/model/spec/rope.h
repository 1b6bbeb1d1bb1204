#pragma once

#include "files/json_fields.h"

namespace vqround {

enum class RopeType { plain, linear, llama3, yarn, dynamic, longrope, proportional };

/// Rotary positions. Pair i of a head turns by theta^(−2i / size) × slowdowns[i] for each position.
struct Rope {
  RopeType type = RopeType::plain;
  int64_t size = 0;  ///< How many of a head's values are rotated.
  double theta = 10000;
  double factor = 1;
  int64_t original_positions = 0;      ///< The context that the model had before it was extended.
  std::vector<double> slowdowns;       ///< [size / 2]
  std::vector<double> long_slowdowns;  ///< What longrope takes instead once a sequence passes `original_positions`.
  double magnitude = 1;                ///< A factor on the rotated values.
  /// YaRN blends the two speeds between the numbers of turns that its paper chose, and rounds those to whole pairs.
  bool has_usual_turns = true, has_usual_ramp = true;
  /// Queries are multiplied by 1 + query_growth × ln(1 + ⌊position / original_positions⌋).
  double query_growth = 0;
  bool pairs_neighbours = false;  ///< As a rule, value i is paired with value i + size / 2.
  bool turns_the_end = false;     ///< The rotated values are a head's last.

  /// Whether a sequence of `length` tokens turns at other speeds than a short one.
  bool changes_at(int64_t length) const {
    return (type == RopeType::dynamic || type == RopeType::longrope) && length > original_positions;
  }
};

/// What a family knows of its rotary positions before it reads their parameters.
struct RopeDefaults {
  int64_t head_size = 0;
  int64_t positions = 0;
  double theta = 10000;
  bool takes_partial = false;  ///< The family's attention can leave a part of each head unrotated.
};

/// All of a config's rotary parameters as one object. transformers 5 keeps them in rope_parameters, and earlier
/// versions in rope_scaling and at the top.
Json rope_parameters(const JsonFields& config);

/// Throws InputError for a type that is not supported.
Rope read_rope(const JsonFields& parameters, const RopeDefaults& defaults);

/// The angle per position of each pair, in a sequence of `length` tokens.
std::vector<double> rope_frequencies(const Rope& rope, int64_t length = 0);

/// The magnitude that YaRN's paper gives to a context that is `factor` times as long.
double yarn_magnitude(double factor, double strength = 1);

}  // namespace vqround
