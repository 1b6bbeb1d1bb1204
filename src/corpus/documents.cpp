#include "corpus/documents.h"

#include "base/errors.h"

namespace vqround {
namespace {

using Columns = std::vector<const Column*>;

Columns columns_where(const std::vector<Column>& columns, bool (*fits)(const Column&)) {
  Columns found;
  for (const Column& column : columns) {
    if (fits(column)) found.push_back(&column);
  }
  return found;
}

std::string listed(const Columns& columns) {
  constexpr size_t most_shown = 12;
  std::vector<std::string> names;
  for (size_t i = 0; i < columns.size() && i < most_shown; ++i) names.push_back(quote(columns[i]->name));
  if (columns.size() > most_shown) names.emplace_back("...");
  return names.empty() ? "none" : join(names);
}

}  // namespace

bool is_turn_text_name(std::string_view name) { return is_text_column_name(name) || name == "value"; }

void append_turn(std::string& document, std::string_view words) {
  if (!document.empty() && !words.empty()) document += "\n\n";
  document += words;
}

bool is_text_column_name(std::string_view name) {
  const std::string plain = ascii_lower(trim(name));
  return plain == "text" || plain == "content";
}

const Column& choose_column(const std::vector<Column>& columns, std::string_view origin) {
  using enum Column::Kind;
  Columns found =
      columns_where(columns, [](const Column& c) { return c.kind != other && is_text_column_name(c.name); });
  if (found.empty()) found = columns_where(columns, [](const Column& c) { return c.kind == chat; });
  if (found.empty()) found = columns_where(columns, [](const Column& c) { return c.kind == text; });
  if (found.empty()) {
    refuse("{} has no column of text (its columns: {}); put each document in a column named 'text'", origin,
           listed(columns_where(columns, [](const Column&) { return true; })));
  }
  if (found.size() > 1) {
    refuse("{} has several possible text columns: {}; keep one of them, named 'text'", origin, listed(found));
  }
  return *found.front();
}

}  // namespace vqround
