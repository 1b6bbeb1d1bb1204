#pragma once

#include <cstddef>
#include <filesystem>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include <string_view>

namespace vqround {

/// Keeps keys in their order. Look-up is linear: use nlohmann::json for objects with thousands of keys.
using Json = nlohmann::ordered_json;

constexpr size_t json_size_limit = 256'000'000;
constexpr size_t json_value_limit = 10'000'000;
constexpr size_t json_depth_limit = 100;

/// Parses UTF-8 JSON as people and Python save it: with comments, trailing commas, and the numbers NaN, Infinity and
/// -Infinity, so a caller that needs a finite number must check. Of equal keys the last value counts.
/// Refuses broken text with its line, and text past the limits. `origin` starts each message, as it is given.
Json parse_json(std::string_view text, std::string_view origin);

/// parse_json for a file in any encoding that read_text takes.
Json read_json(const std::filesystem::path& file);
/// The same with sorted keys and logarithmic look-up, for vocabularies and the like.
nlohmann::json read_large_json(const std::filesystem::path& file);

/// Text for a file (indented, with a final newline) or for one line. Invalid UTF-8 in strings is replaced.
std::string json_document(const Json& value);
std::string json_line(const Json& value);

}  // namespace vqround
