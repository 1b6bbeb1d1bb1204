#include "corpus/data_source.h"

#include <glob.h>

#include <algorithm>

#include "base/errors.h"
#include "corpus/data_files.h"
#include "corpus/tasks.h"
#include "files/file.h"

namespace vqround {
namespace {

std::vector<std::string> split_at(std::string_view text, char separator) {
  std::vector<std::string> parts;
  for (size_t begin = 0, end = 0; begin <= text.size(); begin = end + 1) {
    end = std::min(text.find(separator, begin), text.size());
    parts.emplace_back(text.substr(begin, end - begin));
  }
  return parts;
}

std::vector<std::filesystem::path> paths_matching(const std::string& pattern) {
  if (is_listed(pattern)) return {pattern};
  glob_t found = {};
  // The shell leaves a ~ after a comma or an equals sign as it is.
  const int status = glob(pattern.c_str(), GLOB_NOSORT | GLOB_TILDE, nullptr, &found);
  std::vector<std::string> names(found.gl_pathv, found.gl_pathv + (status == 0 ? found.gl_pathc : 0));
  globfree(&found);
  sort_naturally(names);
  return {names.begin(), names.end()};
}

/// Nothing if `text` names nothing local and has not the form of a Hub data set.
std::optional<DataPart> parse_part(const std::string& text) {
  DataPart part = {text, paths_matching(text)};
  if (!part.paths.empty()) return part;
  if (const size_t mark = text.rfind('#'); mark != std::string::npos) {
    part = {.name = text.substr(0, mark),
            .paths = paths_matching(text.substr(0, mark)),
            .columns = split_at(text.substr(mark + 1), '+')};
    if (!part.paths.empty()) return part;
  }
  part.choices = split_at(part.name, ':');
  const std::string place = part.choices.front();
  part.choices.erase(part.choices.begin());
  if (part.choices.size() > 2) return {};
  std::error_code ignored;
  if (std::filesystem::is_directory(place, ignored)) {
    part.paths = {place};
    return part;
  }
  const size_t at = place.find('@');
  const std::string id = place.substr(0, at);
  const size_t slash = id.find('/');
  const bool is_mistyped_file =
      is_data_file_name(id) || (part.name == id && std::filesystem::is_directory(id.substr(0, slash), ignored));
  if (slash == std::string::npos || !is_hub_id(id) || is_mistyped_file) return {};
  part.repository = {HubRepo::Kind::dataset, id, at == std::string::npos ? "main" : place.substr(at + 1),
                     strfmt("name a local copy (there is no file or folder {})", quote(place))};
  return part;
}

[[noreturn]] void refuse_missing_data(const std::string& name) {
  const bool is_task = std::ranges::count(task_names(), ascii_lower(name)) > 0;
  refuse(
      "the data file {} does not exist; give a file, a folder, a Hub data set as owner/name, wikitext2, c4, "
      "wikitext2=FILE or c4=FILE; {}",
      quote(name), is_task ? "for a task, use eval --task" : "--calib also takes self");
}

Protocol protocol_named(std::string_view name) {
  const std::string plain = ascii_lower(name);
  return plain == "wikitext2" ? Protocol::wikitext2 : plain == "c4" ? Protocol::c4 : Protocol::plain;
}

}  // namespace

DataSource parse_data_source(std::string_view data) {
  const size_t equals = data.find('=');
  DataSource source = {protocol_named(data.substr(0, equals)), {}};
  if (source.protocol != Protocol::plain && equals != std::string_view::npos) data.remove_prefix(equals + 1);

  constexpr size_t most_commas_in_a_name = 8;
  const std::vector<std::string> pieces = split_at(data, ',');
  for (auto next = pieces.begin(); next != pieces.end();) {
    // A path may have commas of its own, so the longest run of pieces that is one comes first.
    auto end = next + std::min<std::ptrdiff_t>(pieces.end() - next, most_commas_in_a_name + 1);
    while (end - next > 1 && !is_listed(split_at(join({next, end}, ","), '#').front()) &&
           !is_listed(join({next, end}, ",")))
      --end;
    const std::string text = join({std::exchange(next, end), end}, ",");
    const bool is_named_set = protocol_named(text) != Protocol::plain && equals == std::string_view::npos;
    const std::optional<DataPart> part =
        is_named_set ? DataPart{.name = text, .named_set = protocol_named(text)} : parse_part(text);
    if (!part) refuse_missing_data(text);
    source.parts.push_back(*part);
  }
  return source;
}

}  // namespace vqround
