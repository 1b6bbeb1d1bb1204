#pragma once

#include <filesystem>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include <string_view>

namespace vqround {

/// Keeps keys in their order. Look-up is linear: use nlohmann::json for objects with thousands of keys.
using Json = nlohmann::ordered_json;

/// Parses JSON as people save it: any encoding that read_text takes, comments, trailing commas.
/// Refuses broken text with its line, and nesting or size past the limits. `origin` names the text in messages.
Json parse_json(std::string_view text, std::string_view origin);
Json read_json(const std::filesystem::path& file);

/// Text for a file (indented, with a final newline) or for one line. Invalid UTF-8 in strings is replaced.
std::string json_document(const Json& value);
std::string json_line(const Json& value);

}  // namespace vqround
