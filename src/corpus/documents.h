#pragma once

#include <cstddef>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

// What the readers of JSON and Parquet have in common, so that the same rows give the same documents in both.

namespace vqround {

/// The most bytes that one row may have.
constexpr size_t record_size_limit = 64'000'000;

/// Takes the next document, and returns whether it wants more.
using DocumentVisitor = std::function<bool(std::string_view)>;

struct Column {
  enum class Kind { text, chat, other };

  std::string name;
  Kind kind = Kind::other;
};

/// Whether a chat's turns keep their words under `name`.
bool is_turn_text_name(std::string_view name);
/// Adds a turn's words to the document that stands for its chat.
void append_turn(std::string& document, std::string_view words);

/// Whether `name` is one that marks the text column: "text" or "content", in any case.
bool is_text_column_name(std::string_view name);

/// The column with such a name; failing that the only chat column; failing that the only text column.
/// Refuses, with the columns, where that leaves none or several. `origin` starts the message.
const Column& choose_column(const std::vector<Column>& columns, std::string_view origin);

}  // namespace vqround
