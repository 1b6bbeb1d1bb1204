#include "pipeline/card_parts.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "export/gguf/identity.h"
#include "hub/cache.h"
#include "hub/model_card.h"
#include "report/run_files.h"
#include "tokenizer/regex.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

constexpr size_t longest_card_text = 200;

/// Where the weights come from, as far as the Hub's cache and the source's own card tell.
struct Lineage {
  std::vector<std::string> ids;
  bool is_direct = false;  ///< The output is the first of those, quantized, with no training in between.
};

Lineage lineage_of(const Checkpoint& source, CardFields& card) {
  const std::optional<std::string> id = hub_id_of(source.folder);
  Lineage lineage = {id ? std::vector{*id} : card["base_model"], id && source.adapter.empty()};
  if (source.is_quantized)
    lineage = {card["base_model"], card["base_model_relation"] == std::vector<std::string>{"quantized"}};
  if (const auto adapter = source.adapter.empty() ? std::nullopt : hub_id_of(source.adapter); adapter && adapter != id)
    lineage.ids.push_back(*adapter);
  std::erase_if(lineage.ids, [](const std::string& name) { return !is_hub_id(name); });
  lineage.ids.resize(std::min(lineage.ids.size(), most_card_values));
  return lineage;
}

/// YAML takes JSON's strings and lists.
std::string front_matter(CardFields& card, const Lineage& lineage, const std::string& format) {
  std::string text = "---\n";
  const auto add = [&](const char* key, std::vector<std::string> values, size_t most = most_card_values) {
    std::erase_if(values, [](const std::string& value) { return value.size() > longest_card_text; });
    values.resize(std::min(values.size(), most));
    if (!values.empty())
      text += strfmt("{}: {}\n", key, json_line(values.size() == 1 ? Json(values.front()) : Json(values)));
  };
  add("base_model", lineage.ids);
  if (lineage.is_direct && !lineage.ids.empty()) add("base_model_relation", {"quantized"});
  add("license", card["license"], 2);
  for (const char* key : {"license_name", "license_link", "pipeline_tag"}) add(key, card[key], 1);
  constexpr size_t most_languages = 50, longest_language = 12;
  std::erase_if(card["language"], [](const std::string& code) { return code.size() > longest_language; });
  add("language", card["language"], most_languages);
  add("library_name", {format == "gguf" || format == "mlx" ? format : "transformers"});
  add("tags", {"vqround", "quantized", format});
  return text + "---\n";
}

std::string introduction(const Checkpoint& source, CardFields& card, const Lineage& lineage,
                         const std::string& summary) {
  std::vector<std::string> links;
  links.reserve(lineage.ids.size());
  for (const std::string& id : lineage.ids) links.push_back(strfmt("[{}]({}/{})", as_code(id), hub_address, id));
  std::string subject = lineage.is_direct && !links.empty() ? links.front() : as_code(source_name(source));
  if (!lineage.is_direct && !links.empty()) subject += strfmt(", which derives from {}", join(links, " and "));
  std::string licence = "The source states no licence in its card. Check its terms before you share this model.";
  if (card["license"].size() == 1)
    licence = strfmt("The source's licence, {}, applies to it.", as_code(card["license"][0]));
  if (card["license"].size() > 1)
    licence = strfmt("The licences of its sources, {} and {}, both apply to it.", as_code(card["license"][0]),
                     as_code(card["license"][1]));
  return strfmt("\n# {}, quantized\n\nThis is {}, quantized with vqround.{} {}\n\n{}\n", as_code(source_name(source)),
                subject, source.adapter.empty() ? "" : " A LoRA adapter was merged into it first.", summary, licence);
}

}  // namespace

std::string as_code(std::string_view text) {
  std::string plain = to_valid_utf8(text.substr(0, longest_card_text));
  std::ranges::replace_if(plain, [](unsigned char c) { return c < ' ' || c == '`' || c == '|' || c == '<'; }, ' ');
  return "`" + plain + "`";
}

std::string without_folders(const std::string& data) {
  const std::string first = data.substr(0, data.find_first_of(":@#,"));
  std::error_code ignored;
  const bool is_on_hub = is_hub_id(first) && first.find('/') != std::string::npos &&
                         data.find(',') == std::string::npos &&
                         !std::filesystem::exists(first.substr(0, first.find('/')), ignored);
  return is_on_hub ? data : Regex("[^,=]*/(?=[^,/])").replace(to_valid_utf8(data), "");
}

std::string with_error(const Json& result, const std::string& name, int digits) {
  if (!value_at(result, name).is_number()) return "";
  std::string figure = strfmt("{:.{}f}", std::abs(number_at(result, name)), digits);
  if (!value_at(result, name + "_stderr").is_number()) return figure;
  return strfmt("{} ± {:.{}f}", figure, number_at(result, name + "_stderr"), digits);
}

std::string card_opening(const Checkpoint& source, const std::string& format, const std::string& summary) {
  CardFields card = read_model_card(source.files().model());
  if (!source.adapter.empty()) {
    std::vector<std::string>& licences = card["license"];
    CardFields of_adapter = read_model_card(source.files().adapter());
    for (const std::string& licence : of_adapter["license"]) {
      if (std::ranges::count(licences, licence) == 0) licences.insert(licences.begin(), licence);
    }
  }
  const Lineage lineage = lineage_of(source, card);
  return front_matter(card, lineage, format) + introduction(source, card, lineage, summary);
}

}  // namespace vqround
