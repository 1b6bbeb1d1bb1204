#pragma once

#include <optional>
#include <span>
#include <vector>

#include "files/json.h"

namespace vqround {

/// Which of a table's columns hold its documents, and as what.
struct RowShape {
  enum class Kind { text, chat, tokens };

  struct Column {
    std::string name;
    std::string role = "user";  ///< In a chat, of the turn that a plain string in this column is.
    bool is_optional = false;
  };

  Kind kind = Kind::text;
  std::vector<Column> columns;

  /// As in "chats from the column 'messages'".
  std::string description() const;
};

/// Whether `name` is one that marks the text column: "text" or "content", in any case.
bool is_text_column_name(std::string_view name);
/// Whether it is that, or another that evident_shape() goes by.
bool is_known_column_name(std::string_view name);

/// The shape that one row's names and values make plain, if they do. In this order: a column `text` or `content`; a
/// prompt or an instruction with its reply; a column of chats; a column of token ids.
/// Where several fit alike, it refuses with the candidates if `must_be_clear`. `origin` starts the message.
std::optional<RowShape> evident_shape(const Json& row, std::string_view origin, bool must_be_clear = true);

/// For rows without such a shape: the only column whose strings read as prose, and not as ids, dates or labels.
/// Refuses, with the columns, if there is none or there are several.
RowShape guessed_shape(std::span<const Json> rows, std::string_view origin);

/// The shape of the columns that a user names: one of any kind, or those of a user's turn and then the reply.
/// Nothing if the row has only nulls there. Refuses a name that the row lacks.
std::optional<RowShape> named_shape(const Json& row, const std::vector<std::string>& names, std::string_view origin);

/// The value of a column, or of a field within one as in "doc.text"; null if the row lacks it.
const Json* cell_at(const Json& row, const std::string& name);

/// Refuses a chat that pandas has written into a cell of CSV, which would otherwise be read as text.
void check_not_printed_chat(const Json& cell, std::string_view origin);

/// The id or label that `value` spells, also as 5.0 or "5", as pandas or a database may leave it. Never negative.
std::optional<int32_t> whole_number_in(const Json& value);

/// The list that a table keeps as JSON in a string, as CSV must; otherwise `value` itself.
Json unpacked_list(const Json& value);

}  // namespace vqround
