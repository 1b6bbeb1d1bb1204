#include "corpus/json_corpus.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "corpus/json_records.h"
#include "files/json.h"
#include "tokenizer/regex.h"

namespace vqround {
namespace {

/// Scraped text that was cut in the middle of an emoji holds half of a surrogate pair, which JSON parsers refuse.
std::string without_lone_surrogates(const std::string& record) {
  static const Regex lone(R"((?i)(?:\\ud[89ab]..\\ud[c-f]..|\\\\)(*SKIP)(*FAIL)|\\ud[89a-f][0-9a-f]{2})");
  return lone.replace(record, R"(\ufffd)");
}

bool is_chat(const Json& value) {
  if (!value.is_array() || value.empty()) return false;
  return value.front().contains("role") || value.front().contains("from");
}

/// A turn's words are a string, or a list of parts that each have words of their own.
void append_words(std::string& document, const Json& value) {
  if (value.is_string()) {
    append_turn(document, value.get_ref<const std::string&>());
  } else if (value.is_array()) {
    for (const Json& part : value) append_words(document, part);
  } else if (value.is_object()) {
    for (const auto& [name, member] : value.get_ref<const Json::object_t&>()) {
      if (is_turn_text_name(name)) append_words(document, member);
    }
  }
}

Column::Kind kind_of_value(std::string_view name, const Json& value) {
  if (is_chat(value)) return Column::Kind::chat;
  const bool may_be_text = value.is_null() || (value.is_array() && (value.empty() || value.front().is_string()));
  return value.is_string() || (may_be_text && is_text_column_name(name)) ? Column::Kind::text : Column::Kind::other;
}

/// The list in an object such as {"version": "1", "data": [...]}; null if `object` is itself a row.
const Json* wrapped_records(const Json& object) {
  const Json* records = nullptr;
  for (const auto& [name, value] : object.get_ref<const Json::object_t&>()) {
    if (is_text_column_name(name) || is_chat(value)) return nullptr;
    if (!value.is_array() || value.empty()) continue;
    if (!value.front().is_object() && !(value.front().is_string() && object.size() == 1)) continue;
    if (records != nullptr) return nullptr;
    records = &value;
  }
  return records;
}

/// Turns records into documents. Each function returns whether the visitor wants more.
class JsonRows {
 public:
  JsonRows(const JsonRecords& records, const DocumentVisitor& visit) : records_(records), visit_(visit) {}

  Column column() const { return column_.value_or(Column{"text", Column::Kind::text}); }

  bool take_record(const Json& record) {
    if (!record.is_object()) return take_value(record);
    if (!column_) {
      if (const Json* list = wrapped_records(record)) {
        return std::all_of(list->begin(), list->end(), [&](const Json& row) { return take_record(row); });
      }
      choose_column_of(record);
    }
    check_no_better_column(record);
    const auto value = record.find(column_->name);
    if (value == record.end()) {
      refuse("{} lacks the column {} that the first one has; mend or remove it", records_.origin(),
             quote(column_->name));
    }
    return take_value(*value);
  }

 private:
  void choose_column_of(const Json& row) {
    std::vector<Column> columns;
    for (const auto& [name, value] : row.get_ref<const Json::object_t&>()) {
      columns.push_back({name, kind_of_value(name, value)});
    }
    column_ = choose_column(columns, records_.origin());
  }

  /// A first record that has lost its text must not pass off its URL or its id as the text of all.
  void check_no_better_column(const Json& row) const {
    if (is_text_column_name(column_->name) || column_->kind == Column::Kind::chat) return;
    for (const auto& [name, value] : row.get_ref<const Json::object_t&>()) {
      if (is_chat(value) || (value.is_string() && is_text_column_name(name))) {
        refuse("{} has text in {}, and the first one has none; mend or remove the first", records_.origin(),
               quote(name));
      }
    }
  }

  bool take_value(const Json& value) {
    if (value.is_null()) return true;
    if (value.is_string()) return visit_(value.get_ref<const std::string&>());
    if (is_chat(value)) {
      std::string document;
      append_words(document, value);
      return visit_(document);
    }
    if (!value.is_array()) {
      refuse("{} has a JSON {} in place of its text; mend or remove it", records_.origin(), value.type_name());
    }
    return std::all_of(value.begin(), value.end(), [&](const Json& item) { return take_value(item); });
  }

  const JsonRecords& records_;
  const DocumentVisitor& visit_;
  std::optional<Column> column_;
};

}  // namespace

bool looks_like_json(std::string_view start) {
  const std::string string = R"("(?:[^"\\\n]++|\\.)*+"\s*)";
  return Regex(R"(\A\s*(?:(?:\[\s*)?\{\s*)" + string + R"(:|\[\s*)" + string + R"((?:,\s*"|\]\s*\z)))")
      .is_found_in(start);
}

Column read_json_documents(const std::filesystem::path& file, const DocumentVisitor& visit) {
  JsonRecords records(file);
  JsonRows rows(records, visit);
  for (std::string text; records.next(text);) {
    const bool has_lines = text.find('\n') != std::string::npos;
    const std::string origin = records.origin() + (has_lines ? ", counted from its start," : "");
    if (!rows.take_record(parse_json(without_lone_surrogates(text), origin))) break;
  }
  return rows.column();
}

}  // namespace vqround
