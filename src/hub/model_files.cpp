#include "hub/model_files.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <optional>

#include "base/errors.h"
#include "files/json.h"
#include "weights/model_folder.h"
#include "weights/weights.h"

namespace vqround {
namespace {

using FileNames = std::vector<std::string>;

/// The first of `choices` that is offered; else one that may exist, for fetch() to refuse; nothing if all are lacking.
std::optional<std::string> first_choice(HubSnapshot& snapshot, const FileNames& choices) {
  auto found = std::ranges::find_if(choices, [&](const std::string& name) { return snapshot.offers(name); });
  if (found == choices.end()) {
    found = std::ranges::find_if(choices, [&](const std::string& name) { return !snapshot.lacks(name); });
  }
  return found == choices.end() ? std::nullopt : std::optional(*found);
}

void fetch_offered(HubSnapshot& snapshot, FileNames names) {
  std::erase_if(names, [&](const std::string& name) { return !snapshot.offers(name); });
  snapshot.fetch(names);
}

std::string weights_among(HubSnapshot& snapshot, const HubRepo& repo, const FileNames& choices) {
  const std::optional<std::string> weights = first_choice(snapshot, choices);
  if (!weights) refuse("{} has no weights: none of {}; name another model", quote(repo.id), join(choices));
  return *weights;
}

/// The Python files that config.json names, as in "modeling.Model" under auto_map.
FileNames code_files(const std::filesystem::path& config_file) {
  FileNames names;
  if (!exists(config_file)) return names;
  const Json config = read_json(config_file);
  if (!config.contains("auto_map")) return names;
  for (const Json& target : config["auto_map"]) {
    if (!target.is_string()) continue;
    const auto& text = target.get_ref<const std::string&>();
    const std::string name = text.substr(0, text.rfind('.')) + ".py";
    if (is_inner_path(name) && name.find("--") == std::string::npos) names.push_back(name);
  }
  return names;
}

/// Where the Hub gives no listing, as some mirrors do not: the usual names, and those that other files give.
FileNames likely_files(const HubSnapshot& snapshot) {
  FileNames names = {"LICENSE", "preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json"};
  std::ranges::copy(code_files(snapshot.folder() / "config.json"), std::back_inserter(names));
  if (!exists(snapshot.folder() / modules_file)) return names;
  names.insert(names.end(), {"config_sentence_transformers.json", "sentence_bert_config.json"});
  const FileRoles roles(snapshot.folder(), {});
  for (const std::string& folder : roles.folders()) {
    if (folder == chat_templates_folder) continue;
    for (const char* name : {"/config.json", "/model.safetensors"}) names.push_back(folder + name);
  }
  return names;
}

/// It says how NVIDIA's older checkpoints are quantized.
constexpr std::string_view modelopt_file = "hf_quant_config.json";

FileNames files_with(const HubSnapshot& snapshot, const FileNames& names, std::initializer_list<FileRole> wanted) {
  const FileRoles roles(snapshot.folder(), names);
  FileNames found;
  for (const std::string& name : names) {
    if (std::ranges::count(wanted, roles.of(name)) > 0) found.push_back(name);
  }
  return found;
}

}  // namespace

void fetch_model_files(HubSnapshot& snapshot, const HubRepo& repo, ModelFiles what) {
  const bool has_adapter = snapshot.offers(std::string(adapter_config_file));
  if (has_adapter)
    snapshot.fetch({weights_among(snapshot, repo, adapter_weight_files()), std::string(adapter_config_file)});
  if (!has_adapter || snapshot.offers("config.json")) snapshot.fetch({"config.json"});
  if (what == ModelFiles::config) return;

  // The vocabularies come last, so that a cache that has one also has what goes with it.
  const std::optional<FileNames> listed = snapshot.list();
  FileNames first = files_with(snapshot, listed.value_or(FileNames()), {FileRole::tokenizer});
  std::erase_if(first, [](const std::string& name) { return std::ranges::count(vocabulary_files(), name) > 0; });
  std::ranges::copy(tokenizer_files(), std::back_inserter(first));
  fetch_offered(snapshot, first);
  FileNames due;
  if (const auto vocabulary = first_choice(snapshot, vocabulary_files()); vocabulary && !has_adapter)
    due.push_back(*vocabulary);
  // Otherwise it is fetched with the weights, so that a cache that lacks both is told so at once.
  if (what != ModelFiles::all) snapshot.fetch(due);
  if (what == ModelFiles::tokenizer) return;

  fetch_offered(snapshot, {std::string(model_card_file), std::string(modules_file)});
  const FileNames names = listed ? *listed : likely_files(snapshot);
  fetch_offered(snapshot, files_with(snapshot, names, {FileRole::licence, FileRole::companion}));
  if (std::ranges::count(names, modelopt_file) > 0) snapshot.fetch({std::string(modelopt_file)});
  if (what == ModelFiles::small) return;

  const FileNames choices(weight_files.begin(), weight_files.end());
  if (!has_adapter || std::ranges::any_of(choices, [&](const std::string& name) { return snapshot.offers(name); })) {
    const std::string weights = weights_among(snapshot, repo, choices);
    due.push_back(weights);
    snapshot.fetch(due);
    if (is_shard_index(weights)) snapshot.fetch(shard_names(snapshot.folder() / weights));
  }
  fetch_offered(snapshot, files_with(snapshot, names, {FileRole::module}));
}

}  // namespace vqround
