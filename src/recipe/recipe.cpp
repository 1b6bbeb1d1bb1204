#include "vqround/recipe.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/file.h"
#include "recipe/builtin.h"
#include "recipe/keys.h"
#include "recipe/recipe_json.h"

namespace vqround {
namespace {

/// The key that `name` most likely means, also when its section was left out.
std::string nearest_key(std::string_view name) {
  std::vector<std::string> names;
  for (const Key& key : recipe_keys()) {
    if (key.name.ends_with(strfmt(".{}", name)) || key.flag.ends_with(strfmt("--{}", name))) return key.name;
    names.push_back(key.name);
  }
  return nearest_word(name, names);
}

std::string shown(const Json& value) { return quote(value.is_string() ? value.get<std::string>() : json_line(value)); }

using Entries = std::vector<std::pair<std::string, Json>>;

/// The keys that `recipe` sets, by their dotted names and in its order.
Entries entries_of(const Json& recipe) {
  Entries entries;
  for (const auto& [name, value] : recipe.items()) {
    if (name == "version" || name == "preset") continue;
    if (!value.is_object() || name.find('.') != std::string::npos) {
      entries.emplace_back(name, value);
      continue;
    }
    for (const auto& [inner, leaf] : value.items()) entries.emplace_back(strfmt("{}.{}", name, inner), leaf);
  }
  return entries;
}

}  // namespace

Settings preset_settings(std::string_view name) {
  const auto found = builtin_presets().find(ascii_lower(trim(name)));
  if (found == builtin_presets().end()) {
    std::vector<std::string> names;
    for (const auto& [known, text] : builtin_presets()) names.emplace_back(known);
    refuse("there is no preset {}: choose from {}", quote(name), join(names));
  }
  Settings settings;
  settings.is_type_open = settings.mix.is_head_open = settings.mix.portable = settings.mix.all_parts = true;
  settings.mix.types = all_mix_types();
  settings.calibration.chat_template = settings.calibration.skip_untrained = true;
  apply_recipe(settings, parse_json(found->second, name), name);
  // A path named mix would take the place of the built-in one.
  if (settings.calibration.data == "mix" && is_listed("mix")) settings.calibration.data = "mix:all";
  settings.preset = found->first;
  return settings;
}

void apply_key(Settings& settings, std::string_view name, const Json& value, std::string_view origin) {
  const std::string where = origin.empty() ? "" : strfmt("{}: ", origin);
  const auto key = std::ranges::find(recipe_keys(), name, &Key::name);
  if (key == recipe_keys().end()) {
    refuse("{}there is no recipe key {}: did you mean {}?", where, quote(name), nearest_key(name));
  }
  if (!key->set(settings, value)) {
    const std::string flag = key->flag.empty() || !origin.empty() ? "" : strfmt(" ({})", key->flag);
    refuse("{}{}{} is {}, but must be {}", where, name, flag, shown(value), key->allowed);
  }
}

/// Gives the keys that a stored recipe leaves out the values that they had when it was stored. Recipes were first
/// stored by release 0.2, and each has all the keys of its own release, so any later key that it lacks is off.
void migrate_stored_recipe(Settings& settings) {
  for (const Key& key : recipe_keys()) {
    if (key.since > Release::v0_2) key.set(settings, key.get({}));
  }
  if (settings.preset != "default" && settings.preset != "best") return;
  settings.transform.rotate = settings.preset == "best";
  settings.calibration.data = "c4";
  settings.init.remainder = Remainder::optimum;
  settings.tune.rate = 0.7;
  settings.tune.temperature = 1;
  settings.tune.regularizer = 0.3;
  settings.tune.soft_share = 0.03;
}

void apply_recipe(Settings& settings, const Json& recipe, std::string_view origin) {
  if (!recipe.is_object())
    refuse(R"({} is not a recipe: it should hold an object like {{"grid": {{"bits": 3}}}})", origin);
  if (recipe.contains("version") && recipe["version"] != recipe_version) {
    refuse("{} is a recipe of version {}, but this vqround reads version {}: upgrade it", origin,
           shown(recipe["version"]), recipe_version);
  }
  if (recipe.contains("preset")) {
    if (!recipe["preset"].is_string()) refuse("{}: preset is {}, but must be a name", origin, shown(recipe["preset"]));
    settings = preset_settings(recipe["preset"].get<std::string>());
  }
  if (recipe.contains("version")) migrate_stored_recipe(settings);
  // The name of a mix in grid.type sets the size too. So that key comes last, and must not undo the recipe's size.
  const Entries entries = entries_of(recipe);
  const auto size = [&] { return std::pair(settings.mix.size, settings.mix.named_size.value_or(NamedMix()).name); };
  for (const auto& [name, value] : entries) {
    if (name != "grid.type") apply_key(settings, name, value, origin);
  }
  const bool states_size =
      settings.mix.has_size() && std::ranges::count(entries, "grid.size", &Entries::value_type::first) > 0;
  const auto stated = size();
  for (const auto& [name, value] : entries) {
    if (name == "grid.type") apply_key(settings, name, value, origin);
  }
  if (states_size && size() != stated)
    refuse("{}: a llama.cpp mix in grid.type already sets the size: leave out grid.type or grid.size", origin);
}

Json recipe_json(const Settings& settings) {
  Json recipe = {{"version", recipe_version}, {"preset", settings.preset}};
  for (const Key& key : recipe_keys()) {
    const size_t dot = key.name.find('.');
    (dot == std::string::npos ? recipe[key.name] : recipe[key.name.substr(0, dot)][key.name.substr(dot + 1)]) =
        key.get(settings);
  }
  return recipe;
}

Recipe::Recipe(std::string_view preset) : settings_(std::make_shared<const Settings>(preset_settings(preset))) {}

void Recipe::load(const std::filesystem::path& file) {
  const Json json = read_json(file);
  if (json.is_object() && json.contains("model_type")) {
    refuse("{} is a model's config, not a recipe: give its folder as --model, and leave out --config", quote(file));
  }
  Settings changed = *settings_;
  apply_recipe(changed, json.is_object() && json.contains("recipe") ? json["recipe"] : json, quote(file));
  settings_ = std::make_shared<const Settings>(std::move(changed));
}

void Recipe::set(std::string_view key, std::string_view value) {
  Settings changed = *settings_;
  apply_key(changed, key, value, "");
  settings_ = std::make_shared<const Settings>(std::move(changed));
}

std::string Recipe::json() const { return json_line(recipe_json(*settings_)); }

}  // namespace vqround
