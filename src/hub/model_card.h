#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "weights/model_folder.h"

namespace vqround {

/// The top-level keys of a card's YAML front matter. A single value is a list of one.
using CardFields = std::map<std::string, std::vector<std::string>>;

/// Takes plain and quoted scalars, and lists of them in either style. Leaves out every other value, so it never fails.
CardFields parse_model_card(std::string_view text);

/// The fields of the card in `folder`. None if there is no card, or, with a warning, if it cannot be read.
CardFields read_model_card(const std::filesystem::path& folder);

}  // namespace vqround
