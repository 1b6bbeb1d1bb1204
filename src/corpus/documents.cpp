#include "corpus/documents.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "chat/turns.h"

namespace vqround {
namespace {

const Json& cell_of(const Json& row, const RowShape::Column& column, const std::string& origin) {
  static const Json absent;
  if (const Json* cell = cell_at(row, column.name)) {
    check_not_printed_chat(*cell, origin);
    return *cell;
  }
  if (column.is_optional) return absent;
  refuse("{} lacks the column {} that other rows have; mend or remove it", origin, quote(column.name));
}

[[noreturn]] void refuse_value(const Json& value, std::string_view wanted, const std::string& origin) {
  refuse("{} has a JSON {} in place of its {}; mend or remove it", origin, value.type_name(), wanted);
}

bool visit_text(const Json& value, const std::string& origin, const DocumentVisitor& visit) {
  if (value.is_null()) return true;
  if (value.is_string()) return visit.text(value.get_ref<const std::string&>());
  if (is_chat(value)) return visit.chat({{"messages", value}});
  if (!value.is_array()) refuse_value(value, "text", origin);
  return std::all_of(value.begin(), value.end(), [&](const Json& item) { return visit_text(item, origin, visit); });
}

/// `mask` is the row's attention_mask, whose zeros mark padding.
bool visit_tokens(const Json& ids, const Json& mask, const std::string& origin, const DocumentVisitor& visit) {
  if (ids.is_null()) return true;
  if (!ids.is_array()) refuse_value(ids, "token ids", origin);
  const auto mask_at = [&](size_t place) { return mask.is_array() && place < mask.size() ? mask[place] : Json(); };
  Tokens tokens;
  for (size_t place = 0; place < ids.size(); ++place) {
    const Json& id = ids[place];
    if (id.is_array()) {  // A tokenizer's batch, which as a rule has one sequence.
      if (!visit_tokens(id, mask_at(place), origin, visit)) return false;
    } else if (whole_number_in(mask_at(place)) != 0 && mask_at(place) != false) {
      const std::optional<int32_t> token = whole_number_in(id);
      if (!token) refuse("{} has {} among its token ids; mend or remove it", origin, quote(json_line(id)));
      tokens.push_back(*token);
    }
  }
  return tokens.empty() || visit.tokens(std::move(tokens));
}

/// Strings of one role in a row, such as an instruction and its input, make one turn.
void add_words(Json& turns, const std::string& role, const std::string& words, bool may_join) {
  if (may_join && turns.back()["role"] == role) {
    turns.back()["content"].get_ref<std::string&>() += "\n\n" + words;
  } else {
    turns.push_back({{"role", role}, {"content", words}});
  }
}

bool is_pair_of_words(const Json& pair) {
  return pair.is_array() && pair.size() == 2 && pair[0].is_string() && pair[1].is_string();
}

bool visit_chat(const Json& row, const RowShape& shape, const std::string& origin, const DocumentVisitor& visit) {
  Json turns = Json::array();
  bool ends_in_words = false;
  for (const RowShape::Column& column : shape.columns) {
    const Json& cell = cell_of(row, column, origin);
    const Json list = unpacked_list(cell);
    if (is_chat(list)) {
      if (turns.size() == 1 && ends_in_words && turns[0]["role"] == "system" &&
          as_messages(list)[0]["role"] == "system")
        turns.clear();
      turns.insert(turns.end(), list.begin(), list.end());
      ends_in_words = false;
    } else if (column.is_optional && list.is_array() && std::all_of(list.begin(), list.end(), is_pair_of_words)) {
      for (const Json& pair : list) {  // Alpaca's history.
        add_words(turns, "user", pair[0], false);
        add_words(turns, "assistant", pair[1], false);
      }
    } else if (!column.is_optional && std::ranges::count(shape.columns, false, &RowShape::Column::is_optional) == 1) {
      return visit_text(cell, origin, visit);
    } else if (cell.is_structured() && !cell.empty()) {
      refuse_value(cell, "words", origin);
    } else if (!cell.empty()) {
      const std::string words = cell.is_string() ? cell.get<std::string>() : json_line(cell);
      if (!trim(words).empty()) add_words(turns, column.role, words, std::exchange(ends_in_words, true));
    }
  }
  if (turns.empty()) return true;
  Json chat = {{"messages", std::move(turns)}};
  if (Json tools = unpacked_list(row.value("tools", Json())); tools.is_array() && !tools.empty())
    chat["tools"] = std::move(tools);
  return visit.chat(std::move(chat));
}

}  // namespace

bool visit_row(const Json& row, const RowShape& shape, const std::string& origin, const DocumentVisitor& visit) {
  if (!row.is_object()) return visit_text(row, origin, visit);
  if (shape.kind == RowShape::Kind::chat) return visit_chat(row, shape, origin, visit);
  const Json& cell = cell_of(row, shape.columns.front(), origin);
  if (shape.kind == RowShape::Kind::text) return visit_text(cell, origin, visit);
  return visit_tokens(unpacked_list(cell), unpacked_list(row.value("attention_mask", Json())), origin, visit);
}

Tokens joined_tokens(const std::vector<const Document*>& documents, std::string_view separator,
                     const Tokenizer& tokenizer) {
  Tokens all;
  for (size_t next = 0; next < documents.size();) {
    if (const auto* tokens = std::get_if<Tokens>(documents[next])) {
      all.insert(all.end(), tokens->begin(), tokens->end());
      ++next;
      continue;
    }
    const bool is_first = next == 0;
    std::string text = std::get<std::string>(*documents[next]);
    for (++next; next < documents.size() && std::holds_alternative<std::string>(*documents[next]); ++next)
      text.append(separator).append(std::get<std::string>(*documents[next]));
    if (trim(text).empty()) continue;
    const Tokens tokens = is_first ? tokenizer.encode(text) : tokenizer.encode_plain(text);
    all.insert(all.end(), tokens.begin(), tokens.end());
  }
  return all;
}

bool is_blank(const Document& document) {
  const auto* text = std::get_if<std::string>(&document);
  return text != nullptr ? trim(*text).empty() : std::get<Tokens>(document).empty();
}

}  // namespace vqround
