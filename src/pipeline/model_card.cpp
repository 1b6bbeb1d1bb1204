#include "pipeline/model_card.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "pipeline/card_parts.h"
#include "report/measures.h"
#include "report/run_files.h"

namespace vqround {
namespace {

std::string how_to_run(const std::vector<Runtime>& runtimes) {
  std::string text = "\n## How to run it\n\nDownload this folder, and run one of these commands in it.\n";
  for (const auto& [name, command, remark] : runtimes)
    text += strfmt("\n### {}\n\n{}```sh\n{}\n```\n", name, remark.empty() ? "" : remark + "\n\n", command);
  return text;
}

/// No line of JSON starts with a backtick, so none can close the fence.
std::string recipe_section(const Json& record) {
  constexpr size_t longest_data = 200;
  Json recipe = value_at(record, "recipe");
  if (value_at(recipe, "calibration/data").is_string())
    recipe["calibration"]["data"] = without_folders(text_at(recipe, "calibration/data")).substr(0, longest_data);
  return strfmt(
      "\n## Recipe\n\nTo use it on another model, give `--config vqround.json` to `vqround "
      "quantize`.\n\n```json\n{}```\n",
      json_document(recipe));
}

/// The measurements as the cards of release 0.3 have them.
std::string first_card_measurements(const Json& record) {
  std::string rows;
  if (!value_at(record, "validation").is_null() && value_at(record, "validation/held_out") != false) {
    rows += strfmt("| KL to the float model | calibration windows that were held out | {:.4f} |\n",
                   std::abs(number_at(record, "validation/kl_after")));
  }
  const Json& results = list_at(record, "eval");
  for (size_t i = 0; i < std::min(results.size(), most_card_values); ++i) {
    rows += strfmt("| Perplexity | {}: {:.0f} tokens in windows of {:.0f} | {:.2f} |\n",
                   as_code(without_folders(text_at(results[i], "data"))), number_at(results[i], "tokens"),
                   number_at(results[i], "seqlen"), number_at(results[i], "perplexity"));
  }
  return rows.empty() ? "" : "\n## Measurements\n\n| Measure | Text | Value |\n|---|---|---:|\n" + rows;
}

std::string card_measurements(const Json& record) {
  std::string text;
  if (!value_at(record, "validation").is_null() && value_at(record, "validation/held_out") != false) {
    text += strfmt("\nOn calibration windows that were held out, the KL to the float model is {:.4f}.\n",
                   std::abs(number_at(record, "validation/kl_after")));  // Rounding can leave it just below zero.
  }
  const Json& results = list_at(record, "eval");
  if (!results.empty()) {
    text += "\n| Text | Tokens | Perplexity | KL | KL, 99th percentile |\n|---|---|---:|---:|---:|\n";
  }
  for (size_t i = 0; i < std::min(results.size(), most_card_texts); ++i) {
    const Json& result = results[i];
    text += strfmt("| {} | {:.0f} in windows of {:.0f}{} | {} | {} | {} |\n",
                   as_code(without_folders(text_at(result, "data"))), number_at(result, "tokens"),
                   number_at(result, "seqlen"), protocol_remark(text_at(result, "protocol")),
                   with_error(result, "perplexity", 2), with_error(result, "kl", 4), with_error(result, "kl_p99", 3));
  }
  return "\n## Measurements\n" +
         (text.empty() ? "\nNothing was measured. `vqround eval --reference` compares this model with the float one.\n"
                       : text);
}

}  // namespace

std::string card_with_measurements(std::string card, const Json& before, const Json& after) {
  for (const std::string& section : {card_measurements(before), first_card_measurements(before)}) {
    if (const size_t start = card.find(section); !section.empty() && start != std::string::npos)
      return card.replace(start, section.size(), card_measurements(after));
  }
  return card;
}

std::string model_card(const Checkpoint& source, const Json& record, const std::vector<Runtime>& runtimes) {
  const std::string format = text_at(record, "format");
  const std::string summary = strfmt("The weights of its blocks take {:.2f} bits each, in the format {}.",
                                     number_at(record, "bits_per_weight"), as_code(format));
  return card_opening(source, format, summary) + how_to_run(runtimes) + card_measurements(record) +
         recipe_section(record);
}

}  // namespace vqround
