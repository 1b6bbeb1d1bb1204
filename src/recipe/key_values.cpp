#include "recipe/key_values.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <optional>
#include <sstream>

#include "base/sizes.h"
#include "base/strings.h"

namespace vqround {
namespace {

Key key_with(std::string allowed, const std::function<Json(Settings&)>& get,
             std::function<bool(Settings&, const Json&)> set) {
  const auto get_from_copy = [=](const Settings& settings) {
    Settings copy = settings;
    return get(copy);
  };
  return {"", "", "", std::move(allowed), get_from_copy, std::move(set)};
}

/// Empty for a value that is no string.
std::string lower_word(const Json& json) {
  return json.is_string() ? ascii_lower(trim(json.get_ref<const std::string&>())) : "";
}

void set_size(MixOptions& mix, uint64_t bytes, std::optional<NamedMix> named) {
  mix.size = bytes;
  mix.named_size = named;
}

template <class T>
Key value_of(const Field<T>& field, std::string allowed, const std::function<std::optional<T>(const Json&)>& read) {
  const auto set = [=](Settings& settings, const Json& json) {
    const std::optional<T> value = read(json);
    if (value) field(settings) = *value;
    return value.has_value();
  };
  return key_with(std::move(allowed), [=](Settings& settings) { return Json(field(settings)); }, set);
}

/// `auto` leaves the field empty.
template <class T>
Key value_or_auto(const Field<std::optional<T>>& field, std::string allowed,
                  const std::function<std::optional<T>(const Json&)>& read) {
  const auto get = [=](Settings& settings) {
    const std::optional<T> value = field(settings);
    return value ? Json(*value) : Json("auto");
  };
  const auto set = [=](Settings& settings, const Json& json) {
    const std::optional<T> value = read(json);
    if (!value && lower_word(json) != "auto") return false;
    field(settings) = value;
    return true;
  };
  return key_with(std::move(allowed), get, set);
}

std::optional<bool> truth_in(const Json& json) {
  const std::string word = json.is_string() ? lower_word(json) : json_line(json);
  if (word == "true" || word == "1") return true;
  if (word == "false" || word == "0") return false;
  return {};
}

std::optional<double> number_within(const Json& json, double least, double most) {
  double value = json.is_number() ? json.get<double>() : NAN;
  if (json.is_string()) {
    const std::string_view text = trim(json.get_ref<const std::string&>());
    if (std::from_chars(text.begin(), text.end(), value).ptr != text.end()) return {};
  }
  return value >= least && value <= most ? std::optional(value) : std::nullopt;
}

std::optional<int64_t> whole_within(const Json& json, int64_t least, int64_t most) {
  const std::optional<double> value = number_within(json, least, most);
  return value && *value == std::floor(*value) ? std::optional<int64_t>(*value) : std::nullopt;
}

std::optional<double> width_within(const Json& json) {
  const std::optional<double> bits = number_within(json, 2, 8);
  return bits <= 6 || bits == 8 ? bits : std::nullopt;
}

/// From an object, or from its spelling as PATTERN=BITS with commas between.
std::optional<std::vector<LayerPattern>> read_patterns(const Json& json) {
  std::vector<std::pair<std::string, Json>> entries;
  if (json.is_object()) {
    for (const auto& [pattern, bits] : json.items()) entries.emplace_back(pattern, bits);
  } else if (!json.is_string()) {
    return {};
  } else if (const std::string text = json; trim(text) != "none") {
    std::istringstream list(text);
    for (std::string entry; std::getline(list, entry, ',');) {
      const size_t equals = entry.rfind('=');
      entries.emplace_back(entry.substr(0, equals), equals == std::string::npos ? "" : entry.substr(equals + 1));
    }
  }
  constexpr size_t most_patterns = 4096;
  std::vector<LayerPattern> patterns;
  for (const auto& [pattern, value] : entries) {
    constexpr int64_t float_bits = LayerPattern::float_bits;
    const bool is_float = lower_word(value) == "float" || whole_within(value, float_bits, float_bits);
    const std::optional<double> bits = is_float ? std::optional<double>(float_bits) : width_within(value);
    if (!bits || *bits != std::floor(*bits) || trim(pattern).empty() || pattern.find(',') != std::string::npos)
      return {};
    patterns.push_back({std::string(trim(pattern)), static_cast<int64_t>(*bits)});
  }
  return patterns.size() <= most_patterns ? std::optional(patterns) : std::nullopt;
}

/// From a list of names, or from those with commas between. They come in one order, however they were listed.
std::optional<std::vector<GridType>> read_types(const Json& json) {
  if (lower_word(json) == "all") return all_mix_types();
  if (lower_word(json) == "scalar") return MixOptions().types;
  Json names = json.is_array() ? json : Json::array();
  std::istringstream list(lower_word(json));
  for (std::string name; std::getline(list, name, ',');) names.push_back(name);
  std::set<GridType> listed;
  for (const Json& name : names) {
    const std::optional<GridType> type = find_grid_type(lower_word(name));
    if (!type || !traits_of(*type).is_ggml()) return {};
    listed.insert(*type);
  }
  std::vector<GridType> types = all_mix_types();
  std::erase_if(types, [&](GridType type) { return !listed.contains(type); });
  return types.empty() ? std::nullopt : std::optional(types);
}

}  // namespace

Key real(const Field<double>& field, double least, double most) {
  return value_of<double>(field, strfmt("{} to {}", least, most),
                          [=](const Json& json) { return number_within(json, least, most); });
}

Key whole(const Field<int64_t>& field, int64_t least, int64_t most) {
  return value_of<int64_t>(field, strfmt("a whole number, {} to {}", least, most),
                           [=](const Json& json) { return whole_within(json, least, most); });
}

Key whole_or_auto(const Field<std::optional<int64_t>>& field, int64_t least, int64_t most) {
  return value_or_auto<int64_t>(field, strfmt("auto, or a whole number, {} to {}", least, most),
                                [=](const Json& json) { return whole_within(json, least, most); });
}

Key on_off(const Field<bool>& field) { return value_of<bool>(field, "true or false", truth_in); }

Key on_off_or_auto(const Field<std::optional<bool>>& field) {
  return value_or_auto<bool>(field, "true, false or auto", truth_in);
}

Key data_name(const Field<std::string>& field) {
  return value_of<std::string>(field, "mix, c4, wikitext2, self, files, a folder or a Hub data set",
                               [](const Json& json) -> std::optional<std::string> {
                                 if (!json.is_string() || json.get_ref<const std::string&>().empty()) return {};
                                 return json.get<std::string>();
                               });
}

Key group_size(const Field<int64_t>& field) {
  return value_of<int64_t>(field, "0 (or -1), or a divisor of every layer's inputs", [](const Json& json) {
    const std::optional<int64_t> size = whole_within(json, -1, 1 << 24);
    return size == -1 ? 0 : size;
  });
}

Key mean_width(const Field<int64_t>& field) {
  const auto get = [=](Settings& settings) {
    return settings.mix.extra_bits > 0 ? Json(field(settings) + settings.mix.extra_bits) : Json(field(settings));
  };
  return key_with("2, 3, 4 or 8, or a mean between 2 and 4; up to 6 in GGUF and MLX", get,
                  [=](Settings& settings, const Json& json) {
                    const std::optional<double> bits = width_within(json);
                    if (!bits) return false;
                    field(settings) = static_cast<int64_t>(*bits);
                    settings.mix.extra_bits = *bits - std::floor(*bits);
                    return true;
                  });
}

Key grid_type(const Field<GridType>& field) {
  constexpr std::string_view open = "auto";
  std::vector<std::string> names = {std::string(open)};
  for (const GridTraits& traits : grid_types()) names.emplace_back(traits.name);
  const auto get = [=](Settings& settings) {
    return Json(settings.is_type_open ? open : traits_of(field(settings)).name);
  };
  return key_with(join(names) + ", or a mix like Q4_K_M", get, [=](Settings& settings, const Json& json) {
    const std::string name = lower_word(json);
    std::optional<GridType> type = find_grid_type(name);
    if (const std::optional<NamedMix> mix = find_named_mix(name); mix && !type) {
      set_size(settings.mix, 0, mix);
      type = mix->base;
    }
    if (!type && name != open) return false;
    field(settings) = type.value_or(GridType::integer);
    settings.is_type_open = !type;
    return true;
  });
}

Key head_type(const Field<MixOptions>& field) {
  const auto get = [=](Settings& settings) {
    const MixOptions& mix = field(settings);
    return Json(mix.head ? traits_of(*mix.head).name : mix.is_head_open ? "auto" : "float");
  };
  return key_with("auto, float, or one of llama.cpp's types", get, [=](Settings& settings, const Json& json) {
    const std::string name = lower_word(json);
    const std::optional<GridType> type = find_grid_type(name);
    if (type ? !traits_of(*type).is_ggml() : name != "auto" && name != "float") return false;
    field(settings).head = type;
    field(settings).is_head_open = name == "auto";
    return true;
  });
}

Key type_list(const Field<std::vector<GridType>>& field) {
  const auto get = [=](Settings& settings) {
    std::vector<std::string> names;
    for (const GridType type : field(settings)) names.emplace_back(traits_of(type).name);
    return Json(field(settings) == all_mix_types()      ? "all"
                : field(settings) == MixOptions().types ? "scalar"
                                                        : join(names, ","));
  };
  return key_with("all, scalar, or a list of llama.cpp's types like Q2_K,IQ3_S", get,
                  [=](Settings& settings, const Json& json) {
                    const auto types = read_types(json);
                    if (types) field(settings) = *types;
                    return types.has_value();
                  });
}

Key output_limit(const Field<MixOptions>& field) {
  std::vector<std::string> names;
  names.reserve(named_mixes.size());
  for (const NamedMix& mix : named_mixes) names.emplace_back(mix.name);
  const auto get = [=](Settings& settings) {
    const MixOptions& mix = field(settings);
    return mix.size > 0 ? Json(mix.size) : Json(mix.named_size ? mix.named_size->name : "none");
  };
  return key_with("none, a size like 4.2GB or 3.5GiB, or that of llama.cpp's " + join(names), get,
                  [=](Settings& settings, const Json& json) {
                    const std::string word = json.is_number() ? json_line(json) : lower_word(json);
                    const std::optional<uint64_t> bytes = parse_size(word);
                    if (!bytes && !find_named_mix(word) && word != "none") return false;
                    set_size(field(settings), bytes.value_or(0), find_named_mix(word));
                    return true;
                  });
}

Key layer_patterns(const Field<std::vector<LayerPattern>>& field) {
  const auto get = [=](Settings& settings) {
    std::vector<std::string> entries;
    for (const auto& [pattern, bits] : field(settings))
      entries.push_back(pattern + "=" + (bits == LayerPattern::float_bits ? "float" : std::to_string(bits)));
    return Json(entries.empty() ? "none" : join(entries, ","));
  };
  return key_with("none, or a list like down_proj=4,layers.0=float with 2, 3, 4 or 8 bits, or float", get,
                  [=](Settings& settings, const Json& json) {
                    const auto patterns = read_patterns(json);
                    if (patterns) field(settings) = *patterns;
                    return patterns.has_value();
                  });
}

Key named_value(const std::vector<std::string>& names, const std::function<size_t(Settings&)>& get,
                const std::function<void(Settings&, size_t)>& set) {
  const auto read = [=](Settings& settings, const Json& json) {
    const auto found = std::ranges::find(names, json.is_string() ? ascii_lower(trim(json.get<std::string>())) : "");
    if (found != names.end()) set(settings, found - names.begin());
    return found != names.end();
  };
  return key_with(join(names, " or "), [=](Settings& settings) { return Json(names[get(settings)]); }, read);
}

}  // namespace vqround
