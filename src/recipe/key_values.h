#pragma once

#include "recipe/keys.h"

// The kinds of value that keys have. Each function gives a Key without its name, flag and help.

namespace vqround {

/// Where a key's value lives.
template <class T>
using Field = std::function<T&(Settings&)>;

Key real(const Field<double>& field, double least, double most);
Key whole(const Field<int64_t>& field, int64_t least, int64_t most);
/// `auto` leaves the field empty.
Key whole_or_auto(const Field<std::optional<int64_t>>& field, int64_t least, int64_t most);
Key on_off(const Field<bool>& field);
Key on_off_or_auto(const Field<std::optional<bool>>& field);
Key data_name(const Field<std::string>& field);
Key group_size(const Field<int64_t>& field);
/// The whole part goes to `field`, and the rest to MixOptions::extra_bits.
Key mean_width(const Field<int64_t>& field);
/// The name of a type, or `auto`, which sets Settings::is_type_open. The name of a mix also sets the size.
Key grid_type(const Field<GridType>& field);
Key head_type(const Field<MixOptions>& field);
/// `all`, `scalar`, or some of llama.cpp's types with commas between.
Key type_list(const Field<std::vector<GridType>>& field);
Key output_limit(const Field<MixOptions>& field);
Key layer_patterns(const Field<std::vector<LayerPattern>>& field);

/// One of `names`, whose place among them `get` and `set` take.
Key named_value(const std::vector<std::string>& names, const std::function<size_t(Settings&)>& get,
                const std::function<void(Settings&, size_t)>& set);

/// `names` are in the order of the enumerators.
template <class Enum>
Key choice(const Field<Enum>& field, const std::vector<std::string>& names) {
  return named_value(
      names, [=](Settings& settings) { return static_cast<size_t>(field(settings)); },
      [=](Settings& settings, size_t place) { field(settings) = static_cast<Enum>(place); });
}

}  // namespace vqround
