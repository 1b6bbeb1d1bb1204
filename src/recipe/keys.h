#pragma once

#include <functional>
#include <vector>

#include "files/json.h"
#include "recipe/settings.h"

namespace vqround {

/// One recipe key. This declaration drives recipe files, --set, the key's flag, the help and the reference page.
struct Key {
  std::string name;
  std::string flag;  ///< Its own command-line flag, if it has one.
  std::string help;
  std::string allowed;  ///< The values that it takes, in words.
  std::function<Json(const Settings&)> get;
  /// Takes a JSON value, or its spelling as a string. Returns false for one that is not allowed.
  std::function<bool(Settings&, const Json&)> set;
  /// Added after the first release. At its initial value it is no part of an output's name, so names stay as they were.
  bool is_later = false;
  /// Added after recipes of version 1 were released. A stored recipe that lacks it has it at its initial value,
  /// whatever its preset says today.
  bool is_off_if_absent = false;
};

const std::vector<Key>& recipe_keys();

/// The key's value as a user would type it.
std::string value_text(const Key& key, const Settings& settings);

}  // namespace vqround
