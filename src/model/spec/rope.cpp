#include "model/spec/rope.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <nlohmann/json.hpp>
#include <numbers>

namespace vqround {
namespace {

double plain_frequency(double theta, int64_t pair, int64_t size) {
  return std::pow(theta, -static_cast<double>(2 * pair) / static_cast<double>(size));
}

/// Leaves the share `kept(pair)` of each pair's speed as it is, and divides the rest by the rope's factor.
template <class Kept>
void slow_down(Rope& rope, const Kept& kept) {
  for (int64_t pair = 0; pair < rope.size / 2; ++pair) {
    const double share = kept(pair);
    rope.slowdowns[pair] = share + (1 - share) / rope.factor;
  }
}

void read_llama3(const JsonFields& fields, Rope& rope) {
  const double low = fields.number("low_freq_factor");
  const double high = fields.number("high_freq_factor");
  slow_down(rope, [&](int64_t pair) {
    const double turns = static_cast<double>(rope.original_positions) * plain_frequency(rope.theta, pair, rope.size) /
                         (2 * std::numbers::pi);
    return turns >= high ? 1 : std::max(0.0, (turns - low) / (high - low));
  });
}

void read_yarn(const JsonFields& fields, Rope& rope) {
  const auto number = [&](const char* key, double usual) {
    return fields.number_or_zero(key) > 0 ? fields.number(key) : usual;
  };
  const double fast_turns = number("beta_fast", 32);
  const double slow_turns = number("beta_slow", 1);
  const bool truncates = fields.flag("truncate", true);
  rope.has_usual_turns = fast_turns == 32 && slow_turns == 1;
  rope.has_usual_ramp = rope.has_usual_turns && truncates;

  // The pair that makes so many turns over the original context.
  const auto pair_of = [&](double turns) {
    return rope.size * std::log(rope.original_positions / (2 * std::numbers::pi * turns)) / (2 * std::log(rope.theta));
  };
  const double first = std::max(truncates ? std::floor(pair_of(fast_turns)) : pair_of(fast_turns), 0.0);
  const double last = std::min(truncates ? std::ceil(pair_of(slow_turns)) : pair_of(slow_turns), rope.size - 1.0);
  const double width = last == first ? 0.001 : last - first;
  slow_down(rope, [&](int64_t pair) { return 1 - std::clamp((pair - first) / width, 0.0, 1.0); });

  const double strength = fields.number_or_zero("mscale");
  const double undone = fields.number_or_zero("mscale_all_dim");
  rope.magnitude = strength > 0 && undone > 0
                       ? yarn_magnitude(rope.factor, strength) / yarn_magnitude(rope.factor, undone)
                       : yarn_magnitude(rope.factor);
  rope.magnitude = fields.number("attention_factor", rope.magnitude);
}

void read_longrope(const JsonFields& fields, Rope& rope) {
  rope.slowdowns = fields.numbers("short_factor", rope.size / 2);
  rope.long_slowdowns = fields.numbers("long_factor", rope.size / 2);
  for (std::vector<double>* factors : {&rope.slowdowns, &rope.long_slowdowns}) {
    for (double& factor : *factors) factor = 1 / factor;
  }
  const double growth = rope.factor > 1 ? std::log(rope.factor) / std::log(rope.original_positions) : 0;
  rope.magnitude = fields.number("attention_factor", std::sqrt(1 + growth));
}

RopeType read_rope_type(const JsonFields& fields) {
  using enum RopeType;
  static const std::map<std::string, RopeType> types = {{"default", plain},
                                                        {"linear", linear},
                                                        {"llama3", llama3},
                                                        {"yarn", yarn},
                                                        {"dynamic", dynamic},
                                                        {"longrope", longrope},
                                                        {"proportional", proportional}};
  const char* key = fields.has("rope_type") ? "rope_type" : "type";
  const auto found = types.find(fields.text(key, "default"));
  if (found == types.end()) {
    fields.wrong(key, "a supported rope type: default, linear, llama3, yarn, dynamic, longrope or proportional");
  }
  return found->second;
}

/// Proportional rope pairs the values as for a whole head, and gives the pairs past its share no speed.
int64_t rotated_size(const JsonFields& fields, RopeType type, const RopeDefaults& defaults) {
  constexpr const char* key = "partial_rotary_factor";
  const double share = fields.number(key, 1);
  if (share > 1) fields.wrong(key, "at most 1");
  if (share == 1 || type == RopeType::proportional) return defaults.head_size;
  if (!defaults.takes_partial) fields.wrong(key, "1, as transformers rotates whole heads in this family");
  const auto size = static_cast<int64_t>(static_cast<double>(defaults.head_size) * share);
  if (size < 2 || size % 2 != 0) fields.wrong(key, "a share of the head that is an even number of values");
  return size;
}

}  // namespace

double yarn_magnitude(double factor, double strength) {
  return factor <= 1 ? 1 : 1 + 0.1 * strength * std::log(factor);
}

Json rope_parameters(const JsonFields& config) {
  const JsonFields newer = config.within("rope_parameters");
  const JsonFields older = config.within("rope_scaling");
  Json merged = older.json().empty() ? newer.json() : older.json();
  for (const char* key : {"rope_theta", "partial_rotary_factor"}) {
    if (merged[key].is_null()) merged[key] = newer.has(key) ? newer.at(key) : config.at(key);
  }
  return merged;
}

Rope read_rope(const JsonFields& fields, const RopeDefaults& defaults) {
  Rope rope;
  rope.type = read_rope_type(fields);
  rope.size = rotated_size(fields, rope.type, defaults);
  rope.theta = fields.number("rope_theta", defaults.theta);
  rope.original_positions = fields.size("original_max_position_embeddings", defaults.positions);
  rope.slowdowns.assign(rope.size / 2, 1);
  const double extension = static_cast<double>(defaults.positions) / static_cast<double>(rope.original_positions);

  switch (rope.type) {
    case RopeType::plain:
      break;
    case RopeType::linear:
      rope.factor = fields.number("factor");
      slow_down(rope, [](int64_t) { return 0.0; });
      break;
    case RopeType::llama3:
      rope.factor = fields.number("factor");
      read_llama3(fields, rope);
      break;
    case RopeType::yarn:
      rope.factor = fields.number("factor", extension);
      read_yarn(fields, rope);
      break;
    case RopeType::dynamic:
      rope.factor = fields.number("factor");
      rope.original_positions = defaults.positions;
      break;
    case RopeType::longrope:
      rope.factor = fields.number("factor", extension);
      read_longrope(fields, rope);
      break;
    case RopeType::proportional:
      rope.factor = fields.number("factor", 1);
      rope.slowdowns.assign(static_cast<size_t>(fields.number("partial_rotary_factor", 1) * rope.size / 2),
                            1 / rope.factor);
      rope.slowdowns.resize(rope.size / 2, 0);
      break;
  }
  return rope;
}

std::vector<double> rope_frequencies(const Rope& rope, int64_t length) {
  double theta = rope.theta;
  if (rope.type == RopeType::dynamic && rope.changes_at(length)) {
    const double stretch = rope.factor * length / rope.original_positions - (rope.factor - 1);
    theta *= std::pow(stretch, rope.size / (rope.size - 2.0));
  }
  const bool is_long = rope.type == RopeType::longrope && rope.changes_at(length);
  std::vector<double> frequencies = is_long ? rope.long_slowdowns : rope.slowdowns;
  for (int64_t pair = 0; pair < rope.size / 2; ++pair) frequencies[pair] *= plain_frequency(theta, pair, rope.size);
  return frequencies;
}

}  // namespace vqround
