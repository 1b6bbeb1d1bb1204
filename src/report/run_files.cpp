#include "report/run_files.h"

#include <cmath>

#include "base/errors.h"

namespace vqround {
namespace {

Json read_versioned(const std::filesystem::path& file, int version) {
  Json json = read_json(file);
  if (value_at(json, "version") != version) {
    refuse("{} is not of version {}, which this vqround reads: upgrade it", quote(file), version);
  }
  return json;
}

}  // namespace

RunFiles read_run(const std::filesystem::path& folder) {
  std::error_code ignored;
  if (!exists(folder / record_file, ignored)) {
    refuse("{} has no {}: give a folder that vqround quantize wrote", quote(folder), record_file);
  }
  return {canonical(folder).filename().string(), read_versioned(folder / record_file, record_version),
          exists(folder / trace_file) ? read_versioned(folder / trace_file, trace_version) : Json()};
}

const Json& value_at(const Json& json, std::string_view path) {
  static const Json absent;
  const size_t slash = path.find('/');
  const std::string key(path.substr(0, slash));
  if (!json.is_object() || !json.contains(key)) return absent;
  return slash == std::string_view::npos ? json[key] : value_at(json[key], path.substr(slash + 1));
}

double number_at(const Json& json, std::string_view path) {
  const Json& value = value_at(json, path);
  return value.is_number() ? value.get<double>() : NAN;
}

const Json& list_at(const Json& json, std::string_view path) {
  static const Json none = Json::array();
  const Json& value = value_at(json, path);
  return value.is_array() ? value : none;
}

std::vector<double> numbers_at(const Json& json, std::string_view path) {
  std::vector<double> numbers;
  for (const Json& value : list_at(json, path)) numbers.push_back(value.is_number() ? value.get<double>() : NAN);
  return numbers;
}

std::string text_at(const Json& json, std::string_view path) {
  const Json& value = value_at(json, path);
  if (value.is_null()) return "";
  return value.is_string() ? value.get<std::string>() : json_line(value);
}

}  // namespace vqround
