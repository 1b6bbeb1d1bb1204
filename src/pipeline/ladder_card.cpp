#include "pipeline/ladder_card.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "pipeline/card_parts.h"
#include "report/chart.h"
#include "report/run_files.h"

namespace vqround {
namespace {

struct CardRow {
  std::string type;
  const Json* record;
  std::map<std::string, Json> scores;  ///< By the text's name.

  double bytes() const { return number_at(*record, "file_bytes"); }
};

/// The scores on each text. A run that has none may have its KL on the windows that tuning held out.
std::map<std::string, Json> scores_of(const Json& record) {
  std::map<std::string, Json> scores;
  for (const Json& result : list_at(record, "eval")) scores[without_folders(text_at(result, "data"))] = result;
  if (scores.empty() && value_at(record, "validation/held_out") == true)
    scores["held-out calibration text"] = {{"kl", value_at(record, "validation/kl_after")}};
  return scores;
}

std::string file_table(const std::vector<CardRow>& rows, const std::vector<std::string>& texts) {
  std::string table = "| Type | Size | Memory |", rule = "|---|---:|---:|";
  for (const std::string& text : texts) {
    table += strfmt(" KL on {} |", as_code(text));
    rule += "---:|";
  }
  table += "\n" + rule + "\n";
  for (const CardRow& row : rows) {
    table += strfmt("| {} | {} | {} at {:.0f} |", as_code(row.type), human_bytes(static_cast<uint64_t>(row.bytes())),
                    human_bytes(static_cast<uint64_t>(number_at(*row.record, "runtime_memory_bytes"))),
                    number_at(*row.record, "context"));
    for (const std::string& text : texts)
      table += strfmt(" {} |", row.scores.contains(text) ? with_error(row.scores.at(text), "kl", 4) : "");
    table += '\n';
  }
  return table;
}

std::string kl_chart(const std::vector<CardRow>& rows, const std::vector<std::string>& texts) {
  const bool is_large = rows.back().bytes() >= 2e9;
  std::vector<Series> lines;
  for (const std::string& text : texts) {
    Series& line = lines.emplace_back(Series{text, {}, {}, lines.size()});
    for (const CardRow& row : rows) {
      if (!row.scores.contains(text)) continue;
      line.x.push_back(row.bytes() / (is_large ? 1e9 : 1e6));
      line.y.push_back(number_at(row.scores.at(text), "kl"));
    }
  }
  return chart_file("KL to the float model against the size of the file", {is_large ? "Size in GB" : "Size in MB"},
                    {"KL to the float model", Axis::Kind::logarithmic}, lines);
}

std::string ladder_commands(const std::vector<CardRow>& rows, const std::string& repository, bool has_projector) {
  const auto usual = std::ranges::find(rows, "Q4_K_M", &CardRow::type);
  return strfmt(
      "\n## How to run it\n\nPut this repository's owner in place of `OWNER`, and any type of the table in place of "
      "`{1}`.{2}\n\n```sh\nllama-server -hf OWNER/{0}:{1}\nollama run hf.co/OWNER/{0}:{1}\nlms get "
      "https://huggingface.co/OWNER/{0}@{1}\n```\n\nThose are the commands of llama.cpp, Ollama and LM Studio.\n",
      repository, (usual != rows.end() ? *usual : rows[rows.size() / 2]).type,
      has_projector ? " The file whose name starts with `mmproj` lets the model see pictures, with any of the types."
                    : "");
}

}  // namespace

LadderCard ladder_card(const Checkpoint& source, const Json& rungs, const std::string& repository, bool has_projector) {
  std::vector<CardRow> rows;
  std::vector<std::string> texts;
  for (const auto& [type, record] : rungs.items()) {
    for (const auto& [text, scores] : rows.emplace_back(CardRow{type, &record, scores_of(record)}).scores) {
      if (std::ranges::count(texts, text) == 0 && texts.size() < most_card_texts) texts.push_back(text);
    }
  }
  std::ranges::stable_sort(rows, {}, &CardRow::bytes);
  LadderCard card = {card_opening(source, "gguf", "Each GGUF file holds the whole model, at another size."),
                     kl_chart(rows, texts)};
  card.text +=
      "\n## Files\n\nTake the largest file that fits your memory. *Memory* is what llama.cpp needs for one chat, at "
      "that "
      "many tokens of context. ";
  card.text += texts.empty() ? "No quality was measured.\n\n"
                             : "*KL* is how far the predictions are from the float model's, with its standard error. "
                               "Lower is better.\n\n";
  card.text += file_table(rows, texts);
  if (!card.chart.empty()) card.text += strfmt("\n![KL against the size of the file]({})\n", ladder_chart_file);
  card.text += ladder_commands(rows, repository, has_projector) +
               "\n## Recipe\n\n`vqround-ladder.json` has the recipe and the measurements of each file.\n";
  return card;
}

}  // namespace vqround
