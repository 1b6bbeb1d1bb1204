#include "corpus/splits.h"

#include <fnmatch.h>

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "tokenizer/regex.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

using Files = std::vector<std::string>;

/// The split that a file's path names; empty if it names none.
std::string split_named_by(const std::string& file) {
  // As in train_sft-00000-of-00003.parquet, and in train_sft/data-00000-of-00003.arrow.
  static const Regex of_shard(R"((?:^|/)\K(?:train|validation|test)\w*(?=(?:/data)?-\d{5}-of-\d{5}))");
  static const Regex of_word(
      R"((?<![a-z])(?:train(?:ing)?|val(?:id(?:ation)?)?|dev|test(?:ing)?|eval(?:uation)?)(?![a-z]))");
  const std::string path = ascii_lower(to_valid_utf8(file));
  std::string word;
  const auto take = [&](size_t begin, size_t end) { word = path.substr(begin, end - begin); };
  of_shard.for_each_match(path, take);
  if (!word.empty()) return word;
  // In a folder of documents, one that happens to be called test-plan.txt marks no split.
  static const Regex of_document(R"([a-z][-_ ][a-z][^/]*\.(txt|md|rst)$)");
  of_word.for_each_match(of_document.is_found_in(path) ? path.substr(0, path.rfind('/') + 1) : path, take);
  if (word.empty()) return word;
  return word.starts_with("train") ? "train" : word.starts_with("val") || word == "dev" ? "validation" : "test";
}

std::vector<DataSplit> splits_by_name(const Files& files) {
  std::map<std::string, Files> by_split;
  for (const std::string& file : files) by_split[split_named_by(file)].push_back(file);
  const bool has_training =
      std::ranges::any_of(by_split, [](const auto& entry) { return entry.first.starts_with("train"); });
  std::vector<DataSplit> splits;
  splits.reserve(by_split.size());
  for (auto& [name, own] : by_split)
    splits.push_back({!name.empty() ? name : has_training ? "other" : "train", std::move(own)});
  return splits;
}

/// `patterns` is one pattern or a list of them.
Files files_matching(const Files& files, const std::string& folder, const Json& patterns) {
  Files found;
  for (const Json& entry : patterns) {
    if (!entry.is_string()) continue;
    const std::string pattern = (std::filesystem::path(folder) / entry.get<std::string>()).lexically_normal();
    const bool crosses_folders = pattern.find("**") != std::string::npos;
    const std::string plain = replace_all(pattern, "**/", "*");
    for (const std::string& file : files) {
      if (fnmatch(plain.c_str(), file.c_str(), crosses_folders ? 0 : FNM_PATHNAME) == 0) found.push_back(file);
    }
  }
  return found;
}

DataConfig declared_config(const Files& files, const Json& entry) {
  DataConfig config = {entry.value("config_name", "default"), {}, entry.value("default", Json()) == true};
  const std::string folder = entry.value("data_dir", "");
  const Json listed = entry.value("data_files", Json());
  if (listed.is_null()) {
    config.splits = splits_by_name(files_matching(files, folder, "**"));
  } else if (listed.is_array() && !listed.empty() && listed.front().is_object()) {
    for (const Json& split : listed)
      config.splits.push_back({split.at("split"), files_matching(files, folder, split.at("path"))});
  } else {
    config.splits = {{"train", files_matching(files, folder, listed)}};
  }
  return config;
}

template <class Named>
const Named* find_named(const std::vector<Named>& all, std::string_view name) {
  const auto found = std::ranges::find(all, name, &Named::name);
  return found == all.end() ? nullptr : &*found;
}

template <class Named>
std::string names_of(const std::vector<Named>& all) {
  constexpr size_t most_shown = 20;
  std::vector<std::string> names;
  for (size_t i = 0; i < std::min(all.size(), most_shown); ++i) names.push_back(quote(all[i].name));
  return join(names) + (all.size() > most_shown ? ", ..." : "");
}

const DataConfig* usual_config(const std::vector<DataConfig>& configs) {
  const auto marked = std::ranges::find(configs, true, &DataConfig::is_default);
  if (marked != configs.end()) return &*marked;
  return configs.size() == 1 ? configs.data() : find_named(configs, "default");
}

const DataSplit* usual_split(const std::vector<DataSplit>& splits, DataUse use) {
  if (splits.size() == 1) return splits.data();
  for (const std::string_view name :
       use == DataUse::calibration ? std::vector{"train"} : std::vector{"test", "validation"}) {
    if (const DataSplit* exact = find_named(splits, name)) return exact;
    const auto starts_so = [&](const DataSplit& split) { return split.name.starts_with(name); };
    if (std::ranges::count_if(splits, starts_so) == 1) return &*std::ranges::find_if(splits, starts_so);
  }
  return nullptr;
}

}  // namespace

std::vector<DataConfig> find_configs(const Files& files, const Json& card) try {
  constexpr size_t most_configs = 4096;
  std::vector<DataConfig> configs;
  for (const Json& entry : card.value("configs", Json::array())) {
    if (entry.is_object() && configs.size() < most_configs) configs.push_back(declared_config(files, entry));
  }
  if (!configs.empty()) return configs;

  configs.push_back({"default", splits_by_name(files)});
  std::map<std::string, Files> by_folder;
  for (const std::string& file : files) {
    if (const size_t slash = file.find('/'); slash != std::string::npos)
      by_folder[file.substr(0, slash)].push_back(file);
  }
  for (const auto& [folder, own] : by_folder) configs.push_back({folder, splits_by_name(own)});
  return configs;
} catch (const Json::exception& error) {
  refuse("the card of this data set declares its configs in a wrong form ({}); download its files, and name those",
         quote(error.what()));
}

DataSplit choose_split(const std::vector<DataConfig>& configs, const DataPart& part, DataUse use) {
  const std::vector<std::string>& choices = part.choices;
  const std::string place = quote(part.name.substr(0, part.name.find(':')));
  const DataConfig* config = usual_config(configs);
  const bool names_split =
      choices.size() == 2 ||
      (choices.size() == 1 && config != nullptr &&
       (find_named(config->splits, choices[0]) != nullptr || find_named(configs, choices[0]) == nullptr));
  if (choices.size() > (names_split ? 1 : 0)) config = find_named(configs, choices.front());
  if (config == nullptr)
    refuse("{} has the configs {}; name one of them, as in DATA:CONFIG or DATA:CONFIG:SPLIT", place, names_of(configs));

  const DataSplit* split = names_split ? find_named(config->splits, choices.back()) : usual_split(config->splits, use);
  if (split == nullptr)
    refuse("{} has the splits {}; name one of them, as in DATA:SPLIT or DATA:CONFIG:SPLIT", place,
           names_of(config->splits));
  if (split->files.empty()) refuse("{} has no data in its split {}; name another", place, quote(split->name));
  return *split;
}

}  // namespace vqround
