#include "corpus/row_shape.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "chat/turns.h"
#include "tokenizer/regex.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

using Names = std::vector<std::string>;
using Kind = RowShape::Kind;

/// The columns of a prompt and its reply. Within each part, the first name that a row has counts.
struct Exchange {
  Names prompt, addition, reply;
};

const std::vector<Exchange> exchanges = {{{"instruction"}, {"input", "context"}, {"output", "response"}},
                                         {{"prompt"}, {}, {"completion", "response"}}};
const Names system_names = {"system", "system_prompt"};
const Names chat_names = {"messages", "conversations", "conversation"};
const Names token_names = {"input_ids", "token_ids", "tokens"};

std::string plain_name(std::string_view name) { return ascii_lower(trim(name)); }

bool is_among(std::string_view name, const Names& known) { return std::ranges::count(known, plain_name(name)) > 0; }

template <class Fits>
Names columns_where(const Json& row, const Fits& fits) {
  Names found;
  for (const auto& [name, value] : row.get_ref<const Json::object_t&>()) {
    if (fits(name, value)) found.push_back(name);
  }
  return found;
}

Names all_columns(const Json& row) {
  return columns_where(row, [](const auto&, const Json&) { return true; });
}

/// The row's own spelling of the first of `known` that it has.
std::optional<std::string> column_among(const Json& row, const Names& known) {
  for (const std::string& wanted : known) {
    const Names found = columns_where(
        row, [&](const std::string& name, const Json&) { return plain_name(name) == plain_name(wanted); });
    if (!found.empty()) return found.front();
  }
  return {};
}

std::string listed(Names names) {
  constexpr size_t most_shown = 12;
  const bool is_cut = names.size() > most_shown;
  if (is_cut) names.resize(most_shown);
  for (std::string& name : names) name = quote(name);
  return names.empty() ? "none" : join(names) + (is_cut ? ", ..." : "");
}

[[noreturn]] void refuse_several(const Names& names, std::string_view origin) {
  refuse(
      "{} has several possible text columns: {}; name one as DATA#COLUMN, or a prompt and its reply as "
      "DATA#PROMPT+REPLY",
      origin, listed(names));
}

bool is_token_list(const Json& value) {
  return value.is_array() && !value.empty() && (value.front().is_number_integer() || is_token_list(value.front()));
}

/// Only a column's name tells these from numbers of another kind. Strings under "tokens" are words.
bool holds_respelt_ids(const std::string& name, const Json& value) {
  if (!is_among(name, token_names) || !value.is_array() || value.empty()) return false;
  if (value.front().is_array()) return holds_respelt_ids(name, value.front());
  return whole_number_in(value.front()) && !(value.front().is_string() && plain_name(name) == "tokens");
}

bool may_be_text(const Json& value) {
  return value.is_string() || value.is_null() || (value.is_array() && (value.empty() || value.front().is_string()));
}

Kind kind_of(const std::string& name, const Json& value) {
  const Json list = is_text_column_name(name) ? value : unpacked_list(value);
  return is_chat(list) ? Kind::chat : is_token_list(list) || holds_respelt_ids(name, list) ? Kind::tokens : Kind::text;
}

/// Rows of JSON leave out what is empty, so a later one may have these columns though `row` does not.
void add_optional(RowShape& shape, const Json& row, const Names& known, const char* role) {
  for (const std::string& name : known) shape.columns.push_back({column_among(row, {name}).value_or(name), role, true});
}

std::optional<RowShape> exchange_shape(const Json& row) {
  const auto holds_words = [&](const std::string& name) {
    return row[name].is_string() || row[name].is_null() || is_chat(row[name]);
  };
  for (const Exchange& exchange : exchanges) {
    const auto prompt = column_among(row, exchange.prompt), reply = column_among(row, exchange.reply);
    if (!prompt || !reply || !holds_words(*prompt) || !holds_words(*reply)) continue;
    RowShape shape = {Kind::chat, {}};
    add_optional(shape, row, system_names, "system");
    add_optional(shape, row, {"history"}, "user");
    shape.columns.push_back({*prompt});
    add_optional(shape, row, exchange.addition, "user");
    shape.columns.push_back({*reply, "assistant"});
    return shape;
  }
  return {};
}

RowShape shape_of_column(const Json& row, const std::string& name) {
  RowShape shape = {kind_of(name, *cell_at(row, name)), {}};
  if (shape.kind == Kind::chat) add_optional(shape, row, system_names, "system");
  shape.columns.push_back({name});
  return shape;
}

bool is_address(const Json& value) {
  static const Regex address(R"(^\w{2,9}://\S+$)");
  constexpr size_t longest = 2000;
  return value.is_string() &&
         address.is_found_in(to_valid_utf8(value.get_ref<const std::string&>().substr(0, longest)));
}

/// Two words with letters, or a run of a script that puts no spaces between its words.
bool reads_as_prose(const std::string& value) {
  static const Regex prose(
      R"(\p{L}\S{0,40}\s+\S{0,40}\p{L}|[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}]{4}|[^\x00-\x7f]\s\S)");
  static const Regex date_or_list(R"(^(\w{3}, )?\d.{0,20}\d\d:\d\d.{0,20}$|^\w+://\S+$|^\[[\d\s,]*$)");
  constexpr size_t looked_at = 400;
  const std::string head = to_valid_utf8(std::string_view(value).substr(0, looked_at));
  return prose.is_found_in(head) && !date_or_list.is_found_in(head);
}

bool holds_prose(std::span<const Json> rows, const std::string& name) {
  static const Regex of_metadata(
      R"((?i)(^|[_ .-])(id|uid|uuid|url|hash|date|time|timestamp|label|category|path|filename)$)");
  if (of_metadata.is_found_in(to_valid_utf8(name))) return false;
  size_t strings = 0, prose = 0, bytes = 0;
  std::set<std::string_view> distinct;
  for (const Json& row : rows) {
    const Json* cell = cell_at(row, name);
    if (cell != nullptr && cell->is_array() && !cell->empty()) cell = &cell->front();
    if (cell == nullptr || !cell->is_string() || trim(cell->get_ref<const std::string&>()).empty()) continue;
    const auto& value = cell->get_ref<const std::string&>();
    ++strings;
    prose += reads_as_prose(value) ? 1 : 0;
    bytes += value.size();
    distinct.insert(value);
  }
  constexpr size_t longest_label = 40;
  const bool are_labels = 2 * distinct.size() < strings && bytes < longest_label * strings;
  return 2 * prose > strings && !are_labels;
}

}  // namespace

std::string RowShape::description() const {
  Names names;
  for (const Column& column : columns) {
    if (!column.is_optional) names.push_back(column.name);
  }
  return strfmt("{} from the column{} {}",
                kind == Kind::text   ? "text"
                : kind == Kind::chat ? "chats"
                                     : "token ids",
                names.size() > 1 ? "s" : "", listed(names));
}

bool is_text_column_name(std::string_view name) { return is_among(name, {"text", "content"}); }

bool is_known_column_name(std::string_view name) {
  return is_text_column_name(name) || is_among(name, chat_names) || is_among(name, token_names) ||
         std::ranges::any_of(exchanges, [&](const Exchange& exchange) { return is_among(name, exchange.prompt); });
}

std::optional<RowShape> evident_shape(const Json& row, std::string_view origin, bool must_be_clear) {
  const auto of_kind = [&](Kind kind, const Names& known) {
    return columns_where(row, [&](const std::string& name, const Json& value) {
      return (known.empty() || is_among(name, known)) && kind_of(name, value) == kind;
    });
  };
  const Names texts = columns_where(row, [&](const std::string& name, const Json& value) {
    return is_text_column_name(name) && (may_be_text(value) || is_chat(value)) &&
           !(is_address(value) && row.size() > 1);
  });
  const auto is_filled = [&](const std::string& name) {
    return !row[name].empty() && row[name] != Json(Json::value_t::string);
  };
  Names found = std::ranges::any_of(texts, is_filled) ? texts : of_kind(Kind::chat, chat_names);
  if (std::optional<RowShape> exchange = exchange_shape(row); exchange && found.empty()) return exchange;
  if (found.empty()) found = of_kind(Kind::chat, {});
  if (found.empty()) found = texts;
  if (found.empty()) found = of_kind(Kind::tokens, token_names);
  if (found.empty()) return {};
  if (found.size() > 1 && must_be_clear) refuse_several(found, origin);
  return shape_of_column(row, found.front());
}

RowShape guessed_shape(std::span<const Json> rows, std::string_view origin) {
  Names found;
  for (const auto& [name, value] : rows.front().get_ref<const Json::object_t&>()) {
    check_not_printed_chat(value, origin);
    if (holds_prose(rows, name)) found.push_back(name);
    for (const std::string& inner : value.is_object() ? all_columns(value) : Names()) {
      if (const std::string path = strfmt("{}.{}", name, inner); holds_prose(rows, path)) found.push_back(path);
    }
  }
  if (found.empty()) {
    refuse("{} has no column of text (its columns: {}); if one of them is, name it as DATA#COLUMN", origin,
           listed(all_columns(rows.front())));
  }
  if (found.size() > 1) refuse_several(found, origin);
  return {Kind::text, {{found.front()}}};
}

std::optional<RowShape> named_shape(const Json& row, const std::vector<std::string>& names, std::string_view origin) {
  RowShape shape = {Kind::chat, {}};
  for (const std::string& name : names) {
    const std::optional<std::string> own = cell_at(row, name) != nullptr ? name : column_among(row, {name});
    if (!own) refuse("{} has no column {}; name one of {}", origin, quote(name), listed(all_columns(row)));
    shape.columns.push_back({*own});
  }
  shape.columns.back().role = "assistant";
  if (names.size() > 1) return shape;
  const std::string& name = shape.columns.front().name;
  return cell_at(row, name)->is_null() ? std::nullopt : std::optional(shape_of_column(row, name));
}

const Json* cell_at(const Json& row, const std::string& name) {
  if (row.contains(name)) return &row[name];
  const size_t dot = name.find('.');
  if (dot == std::string::npos || !row.contains(name.substr(0, dot))) return nullptr;
  return cell_at(row[name.substr(0, dot)], name.substr(dot + 1));
}

void check_not_printed_chat(const Json& cell, std::string_view origin) {
  for (const char* start : {"[{'role'", "[{'content'", "[{'from'"}) {
    if (cell.is_string() && cell.get_ref<const std::string&>().starts_with(start))
      refuse("{} has a chat as Python prints it, which is not JSON; save the table as JSON Lines or Parquet", origin);
  }
}

std::optional<int32_t> whole_number_in(const Json& value) {
  double id = value.is_number() ? value.get<double>() : -1;
  if (value.is_string()) {
    const std::string_view text = trim(value.get_ref<const std::string&>());
    if (std::from_chars(text.data(), text.data() + text.size(), id).ptr != text.data() + text.size()) return {};
  }
  if (id >= 0 && id <= INT32_MAX && id == std::floor(id)) return static_cast<int32_t>(id);
  return {};
}

Json unpacked_list(const Json& value) try {
  const bool is_packed = value.is_string() && value.get_ref<const std::string&>().starts_with('[');
  return is_packed ? parse_json(value.get_ref<const std::string&>(), "a cell") : value;
} catch (const InputError&) {
  return value;
}

}  // namespace vqround
