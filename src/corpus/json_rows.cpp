#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "chat/turns.h"
#include "corpus/json_records.h"
#include "corpus/row_shape.h"
#include "corpus/rows.h"
#include "tokenizer/regex.h"

namespace vqround {
namespace {

/// Scraped text that was cut in the middle of an emoji holds half of a surrogate pair, which JSON parsers refuse.
std::string without_lone_surrogates(const std::string& record) {
  static const Regex lone(R"((?i)(?:\\ud[89ab]..\\ud[c-f]..|\\\\)(*SKIP)(*FAIL)|\\ud[89a-f][0-9a-f]{2})");
  return lone.replace(record, R"(\ufffd)");
}

/// The list in an object such as {"version": "1", "data": [...]}; null if `record` is itself a row.
const Json* wrapped_rows(const Json& record) {
  if (!record.is_object() || evident_shape(record, "a record", false)) return nullptr;
  const Json* rows = nullptr;
  for (const Json& value : record) {
    if (is_chat(value)) return nullptr;
    if (!value.is_array() || value.empty()) continue;
    if (!value.front().is_object() && !(value.front().is_string() && record.size() == 1)) continue;
    if (rows != nullptr) return nullptr;
    rows = &value;
  }
  return rows;
}

bool is_bare_turn(const Json& record) {
  return is_turn(record) && (record.contains("content") || record.contains("value")) && record.size() == 2;
}

}  // namespace

bool looks_like_json(std::string_view start) {
  const std::string string = R"("(?:[^"\\\n]++|\\.)*+"\s*)";
  return Regex(R"(\A\s*(?:(?:\[\s*){0,2}\{\s*)" + string + R"(:|\[\s*)" + string + R"((?:,\s*"|\]\s*\z)))")
      .is_found_in(start);
}

void read_json_rows(const std::filesystem::path& file, const RowVisitor& visit) {
  JsonRecords records(file);
  // JsonRecords opens each top-level array, so a chat that is one comes turn by turn.
  Json turns = Json::array();
  std::string origin_of_turns;
  int64_t array_of_turns = 0;
  size_t bytes_of_turns = 0;
  const auto visit_turns = [&] {
    bytes_of_turns = 0;
    return turns.empty() || visit({{"messages", std::exchange(turns, Json::array())}}, origin_of_turns);
  };

  bool has_rows = false;
  for (std::string text; records.next(text);) {
    const std::string origin = records.origin();
    const bool has_lines = text.find('\n') != std::string::npos;
    Json record = parse_json(without_lone_surrogates(text), origin + (has_lines ? ", counted from its start," : ""));
    if ((records.array() != array_of_turns || bytes_of_turns > record_size_limit) && !visit_turns()) return;
    if (records.array() > 0 && (!turns.empty() || is_bare_turn(record))) {
      if (turns.empty()) origin_of_turns = origin;
      array_of_turns = records.array();
      bytes_of_turns += text.size();
      turns.push_back(std::move(record));
    } else if (const Json* rows = has_rows ? nullptr : wrapped_rows(record)) {
      if (!std::all_of(rows->begin(), rows->end(), [&](const Json& row) { return visit(row, origin); })) return;
    } else {
      has_rows = true;
      if (!visit(is_chat(record) ? Json{{"messages", std::move(record)}} : std::move(record), origin)) return;
    }
  }
  visit_turns();
}

}  // namespace vqround
