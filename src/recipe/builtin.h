#pragma once

#include <map>
#include <string_view>

namespace vqround {

/// The files of configs/, compiled in so that the program needs none at run time.
const std::map<std::string_view, std::string_view>& builtin_presets();
std::string_view builtin_aliases();

}  // namespace vqround
