#pragma once

#include <filesystem>
#include <nlohmann/json.hpp>

#include "files/json.h"

namespace vqround {

/// The files in which an output folder describes its run, and the newest format of each.
constexpr std::string_view record_file = "vqround.json";
constexpr std::string_view trace_file = "vqround-trace.json";
constexpr int record_version = 1;
constexpr int trace_version = 1;

/// Both files of one run. Whatever they lack reads as absent, so that runs of every release can stand side by side.
struct RunFiles {
  std::string name;  ///< The folder's.
  Json record;
  Json trace;  ///< Null if the folder has none.
};

/// Throws InputError if vqround did not write `folder`, or a later version did.
RunFiles read_run(const std::filesystem::path& folder);

/// What lies at `path`, such as "recipe/grid/bits"; null if nothing does.
const Json& value_at(const Json& json, std::string_view path);
/// The same as a number, or NaN; as a list, or an empty one; as a list of numbers; and as text.
double number_at(const Json& json, std::string_view path);
const Json& list_at(const Json& json, std::string_view path);
std::vector<double> numbers_at(const Json& json, std::string_view path);
std::string text_at(const Json& json, std::string_view path);

}  // namespace vqround
