#include "tokenizer/tokenizer_config.h"

#include <algorithm>
#include <charconv>
#include <map>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/json.h"
#include "files/text_file.h"
#include "tokenizer/tokenizer_json.h"

namespace vqround {
namespace {

using nlohmann::json;

constexpr size_t chat_template_limit = 10'000'000;

json read_object_if_present(const std::filesystem::path& file) {
  if (!std::filesystem::is_symlink(file) && !std::filesystem::exists(file)) return json::object();
  json object = read_large_json(file);
  if (!object.is_object()) refuse("{} should hold a JSON object; use the model's original file", quote(file));
  return object;
}

template <class T>
std::optional<T> optional_setting(const json& settings, const std::string& key) {
  const auto found = settings.find(key);
  return found == settings.end() || found->is_null() ? std::nullopt : std::optional(found->get<T>());
}

/// `older_list` is added_tokens.json, which counts where the settings have no list of their own.
std::vector<AddedToken> numbered_tokens(const json& settings, const json& older_list) {
  std::map<uint64_t, AddedToken> by_id;
  if (const auto list = settings.find("added_tokens_decoder"); list != settings.end()) {
    for (const auto& [key, token] : list->get_ref<const json::object_t&>()) {
      uint64_t id = by_id.size();
      std::from_chars(key.data(), key.data() + key.size(), id);
      by_id[id] = parse_added_token(token);
    }
  } else {
    for (const auto& [text, id] : older_list.get_ref<const json::object_t&>()) {
      by_id[id.get_ref<const json::number_unsigned_t&>()] = parse_added_token(text);
    }
  }
  std::vector<AddedToken> tokens;
  tokens.reserve(by_id.size());
  for (auto& [id, token] : by_id) tokens.push_back(std::move(token));
  return tokens;
}

/// Of several end tokens, the first. Some configs write -1 for none.
std::optional<int64_t> configured_id(const json& model, const std::string& key) {
  const auto found = model.find(key);
  if (found == model.end() || found->empty()) return std::nullopt;
  const json& id = found->front();
  return id.is_number_unsigned() ? std::optional(id.get<int64_t>()) : std::nullopt;
}

void read_special_tokens(const json& settings, const json& model, TokenizerConfig& config) {
  const std::pair<std::string, TokenRole*> roles[] = {
      {"bos_token", &config.bos}, {"eos_token", &config.eos}, {"unk_token", &config.unk}, {"pad_token", &config.pad}};
  for (const auto& [key, role] : roles) {
    if (!settings.contains(key)) {
      role->id = configured_id(model, key + "_id");
    } else if (!settings.at(key).is_null()) {
      role->text = config.added_tokens.emplace_back(parse_added_token(settings.at(key), true)).content;
    }
  }
  for (const char* key : {"additional_special_tokens", "extra_special_tokens"}) {
    if (!settings.contains(key)) continue;
    for (const json& token : settings.at(key)) config.added_tokens.push_back(parse_added_token(token, true));
  }
}

/// The setting is one template, or a list of named ones.
std::string default_chat_template(const json& settings) {
  const auto found = settings.find("chat_template");
  if (found == settings.end()) return {};
  if (found->is_string()) return found->get<std::string>();
  for (const json& entry : *found) {
    if (entry.at("name") == "default") return entry.at("template").get<std::string>();
  }
  return {};
}

std::optional<int32_t> id_of_role(const TokenRole& role, const std::vector<Token>& tokens) {
  const int64_t id =
      role.text.empty() ? role.id.value_or(-1) : std::ranges::find(tokens, role.text, &Token::text) - tokens.begin();
  return id >= 0 && id < std::ssize(tokens) ? std::optional(static_cast<int32_t>(id)) : std::nullopt;
}

}  // namespace

TokenizerConfig read_tokenizer_config(const std::filesystem::path& folder) try {
  json settings = read_object_if_present(folder / "special_tokens_map.json");
  settings.update(read_object_if_present(folder / "tokenizer_config.json"));
  const json model = read_object_if_present(folder / "config.json");

  TokenizerConfig config;
  config.tokenizer_class = optional_setting<std::string>(settings, "tokenizer_class").value_or("");
  config.model_type = optional_setting<std::string>(model, "model_type").value_or("");
  config.added_tokens = numbered_tokens(settings, read_object_if_present(folder / "added_tokens.json"));
  read_special_tokens(settings, model, config);
  config.add_bos = optional_setting<bool>(settings, "add_bos_token");
  config.add_eos = optional_setting<bool>(settings, "add_eos_token");
  config.add_prefix_space = optional_setting<bool>(settings, "add_prefix_space");

  const std::filesystem::path template_file = folder / "chat_template.jinja";
  config.chat_template = std::filesystem::exists(template_file) ? read_text(template_file, chat_template_limit)
                                                                : default_chat_template(settings);
  return config;
} catch (const json::exception& error) {
  refuse("a setting in {} or a file beside it has the wrong form ({}); use the model's original files",
         quote(folder / "tokenizer_config.json"), quote(error.what()));
}

void complete_vocabulary(Vocabulary& vocabulary, const TokenizerConfig& config) {
  if (!vocabulary.bos) vocabulary.bos = id_of_role(config.bos, vocabulary.tokens);
  if (!vocabulary.eos) vocabulary.eos = id_of_role(config.eos, vocabulary.tokens);
  if (!vocabulary.unk) vocabulary.unk = id_of_role(config.unk, vocabulary.tokens);
  if (!vocabulary.pad) vocabulary.pad = id_of_role(config.pad, vocabulary.tokens);
  vocabulary.chat_template = config.chat_template;
}

}  // namespace vqround
