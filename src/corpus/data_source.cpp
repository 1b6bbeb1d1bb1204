#include "corpus/data_source.h"

#include <algorithm>
#include <array>

#include "base/errors.h"
#include "corpus/tasks.h"
#include "hub/hub.h"

namespace vqround {
namespace {

struct NamedSet {
  DataSource::Protocol protocol;
  std::string_view name;
  std::string_view repository;
  std::string_view calibration_file;
  std::string_view evaluation_file;
};

constexpr std::array<NamedSet, 2> named_sets = {{
    {DataSource::Protocol::wikitext2, "wikitext2", "Salesforce/wikitext",
     "wikitext-2-raw-v1/train-00000-of-00001.parquet", "wikitext-2-raw-v1/test-00000-of-00001.parquet"},
    {DataSource::Protocol::c4, "c4", "allenai/c4", "en/c4-train.00000-of-01024.json.gz",
     "en/c4-validation.00000-of-00008.json.gz"},
}};

std::vector<std::string> lines_with_their_ends(std::string_view text) {
  std::vector<std::string> lines;
  while (!text.empty()) {
    const size_t size = std::min(text.find('\n'), text.size() - 1) + 1;
    lines.emplace_back(text.substr(0, size));
    text.remove_prefix(size);
  }
  return lines;
}

}  // namespace

DataSource parse_data_source(std::string_view data) {
  DataSource source{.file = data};
  const size_t equals = data.find('=');
  const auto set = std::ranges::find(named_sets, ascii_lower(data.substr(0, equals)), &NamedSet::name);
  if (set != named_sets.end()) {
    if (equals == std::string_view::npos) return {set->protocol, {}};
    source = {set->protocol, data.substr(equals + 1)};
  }
  std::error_code ignored;
  if (std::filesystem::status(source.file, ignored).type() == std::filesystem::file_type::not_found) {
    const std::string name = source.file.string();
    const std::string_view hint = std::ranges::count(task_names(), ascii_lower(name)) > 0
                                      ? "; for a task, use eval --task"
                                  : name.find(',') != std::string::npos ? "; for several, repeat the flag"
                                                                        : "; --calib also takes self";
    refuse("the data file {} does not exist; give a file, wikitext2, c4, wikitext2=FILE or c4=FILE{}", quote(name),
           hint);
  }
  return source;
}

std::filesystem::path data_file(const DataSource& source, DataUse use) {
  if (!source.file.empty()) return source.file;
  const NamedSet& set = *std::ranges::find(named_sets, source.protocol, &NamedSet::protocol);
  const bool calibrates = use == DataUse::calibration;
  const std::string without_hub =
      strfmt("name a local copy as {}=FILE{}", set.name,
             calibrates ? ", or calibrate without data with --calib self" : ", or any other text file");
  return fetch_file({.kind = HubRepo::Kind::dataset, .id = std::string(set.repository), .without_hub = without_hub},
                    calibrates ? set.calibration_file : set.evaluation_file);
}

std::string join_wikitext_rows(const Corpus& corpus) {
  std::vector<std::string> rows = corpus.column ? corpus.documents : lines_with_their_ends(join(corpus.documents, ""));
  for (std::string& row : rows) {
    if (trim(row).empty()) row.clear();
  }
  return join(rows, "\n\n");
}

}  // namespace vqround
