#include "export/gguf/identity.h"

#include <algorithm>
#include <numeric>

#include "base/strings.h"
#include "export/gguf/tokenizer.h"
#include "hub/cache.h"
#include "hub/model_card.h"
#include "model/spec/layout.h"
#include "tokenizer/regex.h"
#include "tokenizer/tokenizer.h"
#include "tokenizer/unicode.h"
#include "weights/ggml_types.h"

namespace vqround {
namespace {

constexpr size_t longest_name = 100;
constexpr size_t longest_card_value = 256;
constexpr size_t most_base_models = 4;

int64_t element_count(const std::vector<int64_t>& shape) {
  return std::reduce(shape.begin(), shape.end(), int64_t{1}, std::multiplies());
}

/// At least two digits, as in 124M and 1.5B.
std::string size_label(int64_t weights) {
  double count = static_cast<double>(weights) / 1000;
  size_t unit = 0;
  for (; unit < 3 && count >= 999.5; ++unit) count /= 1000;
  return strfmt("{:.{}f}{}", count, count < 9.95 ? 1 : 0, "KMBT"[unit]);
}

ModelName name_of(const Checkpoint& source) {
  int64_t weights = 0;
  for (const TensorSpec& tensor : all_tensors(source.config)) weights += element_count(tensor.shape);
  return split_model_name(source_name(source), weights);
}

void add_base_models(std::vector<std::string> ids, GgufKeys& keys) {
  std::erase_if(ids, [](const std::string& id) { return !is_hub_id(id); });
  ids.resize(std::min(ids.size(), most_base_models));
  if (!ids.empty()) keys.emplace_back("general.base_model.count", static_cast<uint32_t>(ids.size()));
  for (size_t index = 0; index < ids.size(); ++index) {
    const std::filesystem::path id = ids[index];
    const std::string prefix = strfmt("general.base_model.{}.", index);
    keys.emplace_back(prefix + "name", id.filename().native());
    if (id.has_parent_path()) keys.emplace_back(prefix + "organization", id.parent_path().native());
    keys.emplace_back(prefix + "repo_url", strfmt("{}/{}", hub_address, id.native()));
  }
}

/// The source's name, changed so that llama.cpp takes the model for a Phi-3 exactly if its tokenizer is like that.
std::string general_name(const Checkpoint& source) {
  std::string name = source_name(source);
  if (!source.files().has_tokenizer() || (!names_phi3(name) && source.config.gguf.architecture != "phi3")) return name;
  if (needs_phi3_name(Tokenizer::load(source.files()).vocabulary())) return names_phi3(name) ? name : name + " (Phi-3)";
  return Regex("(?i)(?<=phi)-?(?=3)").replace(name, "_");
}

}  // namespace

std::string source_name(const Checkpoint& source) {
  const std::filesystem::path& folder = source.adapter.empty() ? source.folder : source.adapter;
  const std::filesystem::path path = hub_id_of(folder).value_or(absolute(folder).lexically_normal());
  std::string name = to_valid_utf8((path.has_filename() ? path : path.parent_path()).filename().native());
  if (source.gguf) name = Regex(R"((?i)([-._](b?f|fp)(16|32))?(-\d{5}-of-\d{5})?\.gguf$)").replace(name, "");
  return std::string(whole_characters(name, longest_name));
}

ModelName split_model_name(std::string_view name, int64_t weights) {
  std::vector<std::string> words;
  Regex("[A-Za-z0-9][A-Za-z0-9._]*").for_each_match(name, [&](size_t begin, size_t end) {
    words.emplace_back(name.substr(begin, end - begin));
  });
  if (words.empty()) words = {"model"};
  // A K after a number is more often a context length, as in Phi-3-mini-4k.
  const Regex size(R"(^(?i)e?\d+(\.\d+)?[mbt]$)");
  const auto stated =
      std::find_if(words.begin() + 1, words.end(), [&](const std::string& word) { return size.is_found_in(word); });
  if (stated == words.end()) return {join(words, "-"), size_label(weights), ""};
  for (char& letter : *stated) letter = static_cast<char>(std::toupper(letter));
  return {join({words.begin(), stated}, "-"), *stated, join({stated + 1, words.end()}, "-")};
}

GgufKeys identity_keys(const Checkpoint& source) {
  const ModelName name = name_of(source);
  GgufKeys keys = {{"general.type", std::string("model")},
                   {"general.name", general_name(source)},
                   {"general.basename", name.base},
                   {"general.size_label", name.size}};
  if (!name.fine_tune.empty()) keys.emplace_back("general.finetune", name.fine_tune);

  CardFields card = read_model_card(source.files().model());
  for (const auto& [field, key] : {std::pair("license", "general.license"),
                                   {"license_name", "general.license.name"},
                                   {"license_link", "general.license.link"}}) {
    const std::string value = join(card[field], ",");
    if (!value.empty() && value.size() <= longest_card_value) keys.emplace_back(key, value);
  }
  const std::optional<std::string> id = hub_id_of(source.folder);
  add_base_models(id ? std::vector{*id} : card["base_model"], keys);
  return keys;
}

std::string main_type_name(const std::vector<GgufTensor>& tensors) {
  std::map<GgmlType, int64_t> weights;
  for (const GgufTensor& tensor : tensors) {
    if (tensor.name.starts_with("blk.")) weights[tensor.type] += element_count(tensor.shape);
  }
  const GgmlType most = std::ranges::max_element(weights, {}, [](const auto& entry) { return entry.second; })->first;
  return ggml_layout(most).value().name;
}

std::string conventional_name(const Checkpoint& source) {
  const ModelName name = name_of(source);
  std::vector<std::string> parts = {name.base, name.size, name.fine_tune};
  std::erase(parts, "");
  return join(parts, "-");
}

}  // namespace vqround
