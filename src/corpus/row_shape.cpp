#include "corpus/row_shape.h"

#include <algorithm>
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

bool may_be_text(const Json& value) {
  return value.is_string() || value.is_null() || (value.is_array() && (value.empty() || value.front().is_string()));
}

Kind kind_of(const std::string& name, const Json& value) {
  const Json list = is_text_column_name(name) ? value : unpacked_list(value);
  return is_chat(list) ? Kind::chat : is_token_list(list) ? Kind::tokens : Kind::text;
}

std::optional<RowShape> exchange_shape(const Json& row) {
  const auto holds_words = [&](const std::optional<std::string>& name) {
    return name && (row[*name].is_string() || row[*name].is_null() || is_chat(row[*name]));
  };
  for (const Exchange& exchange : exchanges) {
    const auto prompt = column_among(row, exchange.prompt), reply = column_among(row, exchange.reply);
    if (!holds_words(prompt) || !holds_words(reply)) continue;
    // Rows of JSON leave out what is empty, so a later one may have these parts though this one does not.
    RowShape shape = {
        Kind::chat,
        {{column_among(row, system_names).value_or(system_names.front()), "system", true}, {prompt.value()}}};
    if (!exchange.addition.empty())
      shape.columns.push_back({column_among(row, exchange.addition).value_or(exchange.addition.front()), "user", true});
    shape.columns.push_back({reply.value(), "assistant"});
    return shape;
  }
  return {};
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
    if (!row.contains(name) || !row[name].is_string() || trim(row[name].get_ref<const std::string&>()).empty())
      continue;
    const auto& value = row[name].get_ref<const std::string&>();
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
  Names found = columns_where(row, [](const std::string& name, const Json& value) {
    return is_text_column_name(name) && (may_be_text(value) || is_chat(value));
  });
  if (found.empty()) found = of_kind(Kind::chat, chat_names);
  if (const std::optional<RowShape> exchange = exchange_shape(row); exchange && found.empty()) return exchange;
  if (found.empty()) found = of_kind(Kind::chat, {});
  if (found.empty()) found = of_kind(Kind::tokens, token_names);
  if (found.empty()) return {};
  if (found.size() > 1 && must_be_clear) refuse_several(found, origin);
  return RowShape{kind_of(found.front(), row[found.front()]), {{found.front()}}};
}

RowShape guessed_shape(std::span<const Json> rows, std::string_view origin) {
  for (const std::string& name : all_columns(rows.front())) {
    const Json& value = rows.front()[name];
    const bool is_printed_list = value.is_string() && value.get_ref<const std::string&>().starts_with('[');
    if (is_printed_list && (is_among(name, chat_names) || is_among(name, token_names)))
      refuse("{} has a list in {} that is not JSON; save the table as JSON Lines or Parquet", origin, quote(name));
  }
  const Names found =
      columns_where(rows.front(), [&](const std::string& name, const Json&) { return holds_prose(rows, name); });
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
    const std::optional<std::string> own = row.contains(name) ? name : column_among(row, {name});
    if (!own) refuse("{} has no column {}; name one of {}", origin, quote(name), listed(all_columns(row)));
    shape.columns.push_back({*own});
  }
  shape.columns.back().role = "assistant";
  if (names.size() > 1) return shape;
  const std::string& name = shape.columns.front().name;
  shape.kind = kind_of(name, row[name]);
  return row[name].is_null() ? std::nullopt : std::optional(shape);
}

Json unpacked_list(const Json& value) try {
  const bool is_packed = value.is_string() && value.get_ref<const std::string&>().starts_with('[');
  return is_packed ? parse_json(value.get_ref<const std::string&>(), "a cell") : value;
} catch (const InputError&) {
  return value;
}

}  // namespace vqround
