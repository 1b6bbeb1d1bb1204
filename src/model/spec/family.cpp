#include "model/spec/family.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/strings.h"

namespace vqround {

std::string Naming::loaded_name(const std::string& name) const {
  // The dot lets a part end with a module's name.
  std::string marked = "^" + name + ".";
  for (const auto& [stored, loaded] : renamings) {
    if (const size_t at = marked.find(stored); at != std::string::npos) marked.replace(at, stored.size(), loaded);
  }
  return marked.substr(1, marked.size() - 2);
}

std::vector<std::string> Naming::spellings(const std::string& name) const {
  std::vector<std::string> all = {name};
  if (std::string loaded = loaded_name(name); loaded != name) all.push_back(std::move(loaded));
  for (const std::string& whole : std::vector(all)) {
    for (const auto& [usual, other] : other_prefixes) {
      if (whole.starts_with(usual)) all.push_back(other + whole.substr(usual.size()));
    }
  }
  for (const auto& [usual, other] : other_parts) {
    for (std::string spelling : std::vector(all)) {
      const size_t at = spelling.find(usual);
      if (at != std::string::npos) all.push_back(spelling.replace(at, usual.size(), other));
    }
  }
  return all;
}

ModelConfig parse_config(const Json& json, std::string_view origin) {
  const JsonFields fields(json, std::string(origin), "use the config.json that came with the weights");
  return read_family(fields, fields.text("model_type"), usual_prefix);
}

ModelConfig read_family(const JsonFields& fields, std::string_view type, const std::string& prefix) {
  std::vector<std::string> types;
  for (const Family& family : all_families()) {
    types.emplace_back(family.type);
    if (family.type != type) continue;
    ModelConfig config = family.read(fields, prefix);
    if (config.family.empty()) config.family = type;
    return config;
  }
  std::ranges::sort(types);
  std::vector<std::string> nearest(3);
  for (std::string& name : nearest) std::erase(types, name = nearest_word(type, types));
  JsonFields(fields.json(), fields.origin(), "docs/families.md lists them all")
      .wrong("model_type", "a supported architecture, of which the nearest by name are " + join(nearest));
}

ModelConfig read_text_model(const JsonFields& fields, decltype(Family::read) read, bool usually_tied) {
  const std::string prefix = "model.language_model.";
  if (!fields.has("text_config")) fields.wrong("text_config", "an object");
  const JsonFields text = fields.within("text_config");
  ModelConfig config = read(text, prefix);
  config.family = fields.text("model_type");
  config.tied = fields.flag("tie_word_embeddings", text.flag("tie_word_embeddings", usually_tied));
  config.has_other_modules = true;
  config.naming.other_prefixes = {
      {prefix, "language_model.model."},
      {prefix, "language_model."},
      {"lm_head.", "language_model.lm_head."},
      // The class for text alone has the first, and some releases of transformers save the others.
      {prefix, usual_prefix},
      {prefix, prefix + "language_model."},
      {prefix, prefix + "language_model.language_model."}};
  return config;
}

Activation read_activation(const JsonFields& fields, std::string_view key, const std::string& fallback) {
  const std::string name = fields.text(key, fallback);
  if (name == "silu" || name == "swish") return Activation::silu;
  if (name == "relu") return Activation::relu;
  if (name == "relu2") return Activation::relu_squared;
  if (name == "gelu") return Activation::gelu;
  if (name == "gelu_new" || name == "gelu_fast" || name == "gelu_pytorch_tanh") return Activation::gelu_tanh;
  fields.wrong(key, "a supported activation: silu, relu, relu2, gelu, gelu_new or gelu_pytorch_tanh");
}

std::optional<std::vector<bool>> read_layer_types(const JsonFields& fields, int64_t blocks, const std::string& kind) {
  if (!fields.has("layer_types")) return {};
  const Json& types = fields.at("layer_types");
  const auto is_known = [&](const Json& type) {
    return type == kind || type == "full_attention" || type == "indexed_attention" ||
           type == "deepseek_sparse_attention" || type == "qwen_sparse_attention";
  };
  if (!types.is_array() || std::ssize(types) != blocks || !std::all_of(types.begin(), types.end(), is_known)) {
    fields.wrong("layer_types", strfmt("a list with {} or full_attention for each layer", kind));
  }
  std::vector<bool> is_of_kind;
  for (const Json& type : types) is_of_kind.push_back(type == kind);
  return is_of_kind;
}

}  // namespace vqround
