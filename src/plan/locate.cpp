#include "plan/locate.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/json.h"
#include "recipe/builtin.h"
#include "weights/gguf_folder.h"

namespace vqround {
namespace {

Json alias_table() { return parse_json(builtin_aliases(), "aliases"); }

/// The GGUF models that `model` stands for: itself, or those in it if it is a folder without a config.json.
std::vector<std::filesystem::path> gguf_models(const std::filesystem::path& model) {
  std::error_code ignored;
  if (exists(model / "config.json", ignored)) return {};
  return is_gguf_file(model) ? std::vector{model} : gguf_models_in(model);
}

}  // namespace

std::vector<std::string> model_aliases() {
  const Json aliases = alias_table();
  std::vector<std::string> names;
  for (const auto& entry : aliases.items()) names.push_back(entry.key());
  return names;
}

void check_not_gguf(const std::filesystem::path& model) {
  if (!gguf_models(model).empty()) {
    refuse("model {} is GGUF, which only eval, generate and tokenize read: give the folder that it was made from",
           quote(model));
  }
}

std::filesystem::path locate_any_model(const std::string& model, ModelFiles what) {
  const std::vector<std::filesystem::path> files = gguf_models(model);
  if (files.size() > 1) {
    std::vector<std::string> names(std::min<size_t>(files.size(), 3));
    for (size_t i = 0; i < names.size(); ++i) names[i] = quote(files[i].filename());
    refuse("{} holds {} GGUF models, such as {}: give the file of one", quote(model), files.size(), join(names));
  }
  return files.empty() ? locate_model(model, what) : files.front();
}

std::filesystem::path locate_model(const std::string& model, ModelFiles what) {
  check_not_gguf(model);
  std::error_code unreadable;
  const auto status = std::filesystem::status(model, unreadable);
  if (std::filesystem::is_directory(status)) return model;
  if (std::filesystem::exists(status)) {
    refuse("model {} is a file: give the folder that holds config.json and the weights", quote(model));
  }

  const size_t at = model.find('@');
  HubRepo repo = {HubRepo::Kind::model, model.substr(0, at), at == std::string::npos ? "main" : model.substr(at + 1),
                  strfmt("name the model's local folder (there is no folder {})", quote(model))};
  if (!is_hub_id(repo.id)) refuse("there is no model folder {}: give a folder, a Hub id or an alias", quote(model));
  if (repo.id.find('/') == std::string::npos) {
    // Every supported model has an owner on the Hub, so a bare name is an alias or a mistake.
    const Json aliases = alias_table();
    const std::string alias = ascii_lower(repo.id);
    if (!aliases.contains(alias)) {
      refuse("model {} is no folder, Hub id (owner/name) or alias: the nearest alias is {}", quote(model),
             nearest_word(alias, model_aliases()));
    }
    repo.id = aliases[alias];
  }
  return fetch_model(repo, what);
}

std::string model_label(const std::string& model) {
  std::filesystem::path path = std::filesystem::absolute(model).lexically_normal();
  std::string label = (path.has_filename() ? path : path.parent_path()).filename().string().substr(0, 100);
  for (char& c : label) {
    if (std::isalnum(static_cast<unsigned char>(c)) == 0 && c != '.' && c != '-') c = '_';
  }
  return label.empty() || label[0] == '.' || label[0] == '-' ? "model" + label : label;
}

}  // namespace vqround
