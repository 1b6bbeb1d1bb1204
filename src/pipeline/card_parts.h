#pragma once

#include "model/load/checkpoint.h"

// What the card of one model and that of a ladder share.

namespace vqround {

constexpr size_t most_card_values = 4, most_card_texts = 12;

/// A user's text as inline code, which Markdown shows as it is, also within a table.
std::string as_code(std::string_view text);

/// DATA without the folders in which its files lay.
std::string without_folders(const std::string& data);

/// The figure `name` of `result`, with its standard error if it has one. Empty if it was not measured.
std::string with_error(const Json& result, const std::string& name, int digits);

/// The front matter, the title, where the model comes from, then `summary`, and the licence.
std::string card_opening(const Checkpoint& source, const std::string& format, const std::string& summary);

}  // namespace vqround
