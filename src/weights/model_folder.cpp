#include "weights/model_folder.h"

#include <fnmatch.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/file.h"
#include "files/json.h"
#include "weights/weights.h"

namespace vqround {
namespace {

constexpr size_t model_file_limit = 10'000;

struct RolePatterns {
  FileRole role;
  std::vector<const char*> patterns;
};

/// For a file directly in the model's folder. The first pattern that matches counts. A model that `has_code` of its own
/// may load any weights and settings that lie beside it.
FileRole role_by_name(const std::string& name, bool has_code = false) {
  using enum FileRole;
  static const std::vector<RolePatterns> table = {
      {rewritten,
       {"config.json", "quantize_config.json", "hf_quant_config.json", "readme.md", "vqround*.json",
        "adapter_config.json", "adapter_model.*", "*adapters.safetensors", "model.safetensors",
        "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json"}},
      {tokenizer,
       {"tokenizer*.json", "tokenizer*.model*", "vocab.json", "merges.txt", "tekken.json", "tiktoken.model",
        "special_tokens_map.json", "added_tokens.json", "chat_template.*"}},
      {licence, {"licen[sc]e*", "*_licen[sc]e*", "notice*", "copying*", "use_policy*"}},
      {other,
       {"optimizer*", "scheduler.*", "scaler.*", "rng_state*", "random_states*", "training_args.*", "trainer_state.*",
        "*_results.json", "train*.json", "train*.yaml", "*args.json", "ds_*.json", "deepspeed*", "run_config*",
        "axolotl*", "checkpoint*", "zero_to_fp32.py"}},
      // params.json describes the weights in Mistral's and Meta's own layouts.
      {duplicate,
       {"model.*.safetensors", "model.*.index*.json", "model-*-of-*", "model.pt", "model.pth", "model.bin",
        "pytorch_model*", "consolidated*", "params.json", "tf_model*", "flax_model*", "rust_model*", "openvino_*",
        "ggml-*", "*.gguf", "*.onnx*", "*.tflite"}},
      {module, {"modules.json"}},
      {companion,
       {"*config*.json", "normalizer.json", "*.py", "*.jinja", "*.model", "*.tiktoken", "vocab*.txt",
        "requirements.txt"}}};
  const auto matches = [&](const char* pattern) { return fnmatch(pattern, name.c_str(), FNM_CASEFOLD) == 0; };
  for (const auto& [role, patterns] : table) {
    if (std::ranges::any_of(patterns, matches)) return role;
  }
  const auto matches_any = [&](std::initializer_list<const char*> patterns) {
    return std::ranges::any_of(patterns, matches);
  };
  const bool is_a_part =
      matches_any({"*head*", "*proj*", "*linear*", "*classifier*", "*score*", "*mtp*", "*vision*", "*trainables*"});
  if ((has_code || is_a_part) && matches_any({"*.safetensors", "*.pt", "*.pth", "*.bin"})) return module;
  return has_code && matches_any({"*.json", "*.yaml"}) ? companion : other;
}

std::string top_folder(const std::string& name) { return name.substr(0, name.find('/')); }

bool is_hidden(const std::string& name) {
  return name.starts_with('.') || name.find("/.") != std::string::npos || name.find("__pycache__") != std::string::npos;
}

std::set<std::string> module_folders(const std::filesystem::path& file) {
  std::set<std::string> folders;
  if (!is_listed(file)) return folders;
  for (const Json& module : read_json(file)) {
    if (!module.contains("path") || !module["path"].is_string()) continue;
    const std::string path = std::filesystem::path(module["path"].get<std::string>()).lexically_normal();
    if (path.empty() || path == ".") continue;
    if (!is_inner_path(top_folder(path)))
      refuse("{} names {}, which is not within its folder; correct it", quote(file), quote(path));
    folders.insert(top_folder(path));
  }
  return folders;
}

/// Adds the names of the files in and below `inner`. A link that leads in a circle ends at the limit on depth.
void list_below(const std::filesystem::path& folder, const std::string& inner, std::vector<std::string>& names) {
  constexpr int64_t depth_limit = 8;
  std::error_code unreadable;
  for (const auto& entry : std::filesystem::directory_iterator(folder / inner, unreadable)) {
    const std::string name = inner + "/" + entry.path().filename().native();
    if (is_hidden(name)) continue;
    if (names.size() >= model_file_limit || std::ranges::count(name, '/') > depth_limit) {
      refuse("{} holds more than the limit of {} files or {} levels; move what is no part of the model out of it",
             quote(folder), model_file_limit, depth_limit);
    }
    entry.is_directory(unreadable) ? list_below(folder, name, names) : names.push_back(name);
  }
}

std::map<std::string, FileRole> files_in(const std::filesystem::path& folder) {
  std::vector<std::string> names, inner_folders, packages;
  std::error_code unreadable;
  for (const auto& entry : std::filesystem::directory_iterator(folder, unreadable)) {
    const std::string name = entry.path().filename();
    if (is_hidden(name)) continue;
    (entry.is_directory(unreadable) ? inner_folders : names).push_back(name);
    if (is_listed(entry.path() / "__init__.py")) packages.push_back(name + "/__init__.py");
  }
  const FileRoles roles(folder, packages);
  for (const std::string& inner : inner_folders)
    roles.folders().contains(inner) ? list_below(folder, inner, names) : names.push_back(inner + "/");
  std::map<std::string, FileRole> files;
  for (const std::string& name : names) files[name] = roles.of(name);
  return files;
}

bool has_vocabulary(const std::filesystem::path& folder) {
  return std::ranges::any_of(vocabulary_files(), [&](const std::string& name) { return is_listed(folder / name); });
}

}  // namespace

const std::vector<std::string>& adapter_weight_files() {
  static const std::vector<std::string> names = {"adapter_model.safetensors", "adapter_model.bin",
                                                 "adapters.safetensors"};
  return names;
}

const std::vector<std::string>& vocabulary_files() {
  static const std::vector<std::string> names = {"tokenizer.json", "tokenizer.model", "vocab.json", "tekken.json",
                                                 "tiktoken.model"};
  return names;
}

const std::vector<std::string>& tokenizer_files() {
  static const std::vector<std::string> names = [] {
    std::vector<std::string> all = {
        "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja",
        "chat_template.json",    "generation_config.json",  "merges.txt"};
    all.insert(all.end(), vocabulary_files().begin(), vocabulary_files().end());
    return all;
  }();
  return names;
}

FileRoles::FileRoles(const std::filesystem::path& folder, const std::vector<std::string>& names)
    : modules_(module_folders(folder / modules_file)), folders_(modules_) {
  const auto is_there = [&](std::string_view name) { return is_listed(folder / name); };
  const auto* weights = std::ranges::find_if(weight_files, is_there);
  if (weights != weight_files.end() && is_shard_index(*weights)) {
    for (const std::string& shard : shard_names(folder / *weights)) shards_.insert(shard);
  }
  has_code_ = is_there("config.json") && read_json(folder / "config.json").contains("auto_map");
  folders_.emplace(chat_templates_folder);
  for (const std::string& name : names) {
    if (name == top_folder(name) + "/__init__.py") folders_.insert(top_folder(name));
  }
}

FileRole FileRoles::of(const std::string& name) const {
  if (shards_.contains(name)) return FileRole::rewritten;
  if (is_hidden(name)) return FileRole::other;
  const std::string top = top_folder(name);
  if (top == name) return role_by_name(name, has_code_);
  if (top == chat_templates_folder) return FileRole::tokenizer;
  if (modules_.contains(top)) return FileRole::module;
  return folders_.contains(top) ? FileRole::companion : FileRole::other;
}

ModelFolder::ModelFolder(std::filesystem::path model, std::filesystem::path adapter)
    : model_(std::move(model)), adapter_(std::move(adapter)) {}

std::filesystem::path ModelFolder::operator/(std::string_view name) const {
  const std::string top = top_folder(std::string(name));
  const FileRole role = top == chat_templates_folder ? FileRole::tokenizer : role_by_name(top);
  if (adapter_.empty() || role == FileRole::rewritten) return model_ / name;
  const bool is_hidden_by_adapter =
      is_listed(adapter_ / name) || (role == FileRole::tokenizer && has_vocabulary(adapter_));
  return (is_hidden_by_adapter ? adapter_ : model_) / name;
}

bool ModelFolder::has_tokenizer() const {
  return has_vocabulary(model_) || (!adapter_.empty() && has_vocabulary(adapter_));
}

ModelFolder copy_small_files(const ModelFolder& from, const std::filesystem::path& to) {
  const auto copy_folder = [&](const std::filesystem::path& folder, const char* name) -> std::filesystem::path {
    if (folder.empty()) return {};
    for (const auto& [file, role] : files_in(folder)) {
      using enum FileRole;
      const bool is_read = file == "config.json" || file == model_card_file;
      std::error_code unreadable;
      if (!is_read && (role == rewritten || role == duplicate || role == other)) continue;
      if (!is_regular_file(folder / file, unreadable)) continue;
      create_directories((to / name / file).parent_path());
      copy_bytes(folder / file, to / name / file);
    }
    return to / name;
  };
  return ModelFolder(copy_folder(from.model(), "model"), copy_folder(from.adapter(), "adapter"));
}

std::map<std::string, FileRole> ModelFolder::files() const {
  std::map<std::string, FileRole> all = files_in(model_);
  if (adapter_.empty()) return all;
  all.merge(files_in(adapter_));
  std::erase_if(all,
                [&](const auto& file) { return file.second == FileRole::tokenizer && !is_listed(*this / file.first); });
  return all;
}

}  // namespace vqround
