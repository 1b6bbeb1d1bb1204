#include "corpus/data_files.h"

#include <algorithm>
#include <cstring>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "base/interrupt.h"
#include "corpus/rows.h"
#include "corpus/splits.h"
#include "hub/model_card.h"

namespace vqround {
namespace {

constexpr size_t folder_file_limit = 1'000'000;

DataFile named_set_file(Protocol set, DataUse use) {
  const bool calibrates = use == DataUse::calibration, is_c4 = set == Protocol::c4;
  const HubRepo repository = {
      .kind = HubRepo::Kind::dataset,
      .id = is_c4 ? "allenai/c4" : "Salesforce/wikitext",
      .without_hub = strfmt("name a local copy as {}=FILE{}", is_c4 ? "c4" : "wikitext2",
                            calibrates ? ", or calibrate without data with --calib self" : ", or any other text file")};
  const char* c4 = calibrates ? "en/c4-train.00000-of-01024.json.gz" : "en/c4-validation.00000-of-00008.json.gz";
  const char* wikitext2 =
      calibrates ? "wikitext-2-raw-v1/train-00000-of-00001.parquet" : "wikitext-2-raw-v1/test-00000-of-00001.parquet";
  return [=] { return fetch_file(repository, is_c4 ? c4 : wikitext2); };
}

/// Whether `name` holds data, and not what `datasets` or a repository says about it, or keeps of its own work.
bool holds_data(const std::string& name) {
  static const std::set<std::string> about = {"readme.md",          "license.md",       "license.txt",
                                              "requirements.txt",   "state.json",       "dataset_info.json",
                                              "dataset_infos.json", "dataset_dict.json"};
  const std::string file = ascii_lower(std::filesystem::path(name).filename().native());
  const bool is_hidden = name.starts_with('.') || name.find("/.") != std::string::npos || name.starts_with("__MACOSX");
  return is_data_file_name(name) && !is_hidden && !about.contains(file) &&
         !(file.starts_with("cache-") && file.ends_with(".arrow"));
}

std::vector<std::string> files_below(const std::filesystem::path& folder) {
  std::vector<std::string> names;
  std::error_code error;
  for (std::filesystem::recursive_directory_iterator entry(folder, error), end; entry != end; entry.increment(error)) {
    check_interrupt();
    if (entry->path().filename().native().starts_with('.')) entry.disable_recursion_pending();
    if (!entry->is_directory(error)) names.push_back(entry->path().lexically_relative(folder));
    if (names.size() > folder_file_limit)
      refuse("{} holds more than the limit of {} files; name a folder within it", quote(folder), folder_file_limit);
  }
  if (error) refuse("cannot read all of the folder {}: {}", quote(folder), ascii_lower(error.message()));
  return names;
}

/// `has_unread_configs` says that a card declares configs which `card` lacks, so the folders must not be merged.
std::vector<std::string> chosen_files(std::vector<std::string> names, const Json& card, bool has_unread_configs,
                                      const DataPart& part, DataUse use, std::string& note) {
  std::erase_if(names, [](const std::string& name) { return !holds_data(name); });
  if (names.empty())
    refuse("{} holds no data: no file of text, JSON, CSV, Parquet or Arrow; name another", quote(part.name));
  sort_naturally(names);
  std::vector<DataConfig> configs = find_configs(names, card);
  if (has_unread_configs && configs.size() > 2) configs.erase(configs.begin());
  DataSplit split = choose_split(configs, part, use);
  note = strfmt("{}: taking the split {}, which has {} of the {} data files and starts with {}", quote(part.name),
                quote(split.name), split.files.size(), names.size(), quote(split.files.front()));
  return std::move(split.files);
}

}  // namespace

DataFiles data_files(const DataPart& part, DataUse use) {
  if (part.named_set != Protocol::plain) return {{named_set_file(part.named_set, use)}};
  DataFiles found;
  if (part.repository) {
    const HubListing listing = list_repository(*part.repository);
    HubRepo pinned = *part.repository;
    pinned.revision = listing.commit;
    for (const std::string& name :
         chosen_files(listing.files, parse_json(listing.card, "the card"), false, part, use, found.note))
      found.files.emplace_back([=] { return fetch_file(pinned, name); });
  }
  for (const std::filesystem::path& path : part.paths) {
    std::error_code ignored;
    if (!is_directory(path, ignored)) {
      found.files.emplace_back([=] { return path; });
      continue;
    }
    const bool has_configs = read_model_card(path).contains("configs");
    for (const std::string& name : chosen_files(files_below(path), Json::object(), has_configs, part, use, found.note))
      found.files.emplace_back([=] { return path / name; });
  }
  return found;
}

bool is_data_file_name(const std::string& name) {
  static const std::set<std::string> extensions = {".txt",     ".text",  ".raw",    ".md",  ".rst",
                                                   ".json",    ".jsonl", ".ndjson", ".csv", ".tsv",
                                                   ".parquet", ".arrow", ".feather"};
  return extensions.contains(inner_extension(name));
}

void sort_naturally(std::vector<std::string>& names) {
  std::ranges::sort(names,
                    [](const std::string& a, const std::string& b) { return strverscmp(a.c_str(), b.c_str()) < 0; });
}

}  // namespace vqround
