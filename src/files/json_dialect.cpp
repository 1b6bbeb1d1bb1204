#include "files/json_dialect.h"

#include <algorithm>
#include <array>

namespace vqround {
namespace {

using Spelling = std::pair<std::string_view, StrictJson::Literal>;

/// The size of the string literal that starts `rest`; all of `rest` if it never ends.
size_t string_literal_size(std::string_view rest) {
  const char* letters = rest.data();
  for (size_t i = 1, size = rest.size(); i < size; i += letters[i] == '\\' ? 2 : 1) {
    if (letters[i] == '"') return i + 1;
  }
  return rest.size();
}

/// The size of the comment that starts `rest`: 0 if there is none, npos if it never ends.
size_t comment_size(std::string_view rest) {
  if (rest.starts_with("//")) return std::min(rest.find('\n'), rest.size());
  if (!rest.starts_with("/*")) return 0;
  const size_t end = rest.find("*/", 2);
  return end == std::string_view::npos ? end : end + 2;
}

const Spelling* literal_at(std::string_view rest) {
  using enum StrictJson::Literal;
  static constexpr std::array<Spelling, 4> spellings = {
      {{"null", null}, {"NaN", nan}, {"Infinity", infinity}, {"-Infinity", minus_infinity}}};
  for (const Spelling& spelling : spellings) {
    if (rest.starts_with(spelling.first)) return &spelling;
  }
  return nullptr;
}

}  // namespace

StrictJson to_strict_json(std::string_view source) {
  StrictJson strict;
  std::string& text = strict.text;
  text.reserve(source.size());
  char previous = '[';  // The last character that was neither space nor comment.
  size_t comma = 0;     // The place of that character, if it is a comma after a value.
  while (!source.empty()) {
    const char c = source.front();
    size_t used = c == '/' ? comment_size(source) : 0;
    if (used == std::string_view::npos) break;
    if (used > 0) {
      for (const char hidden : source.substr(0, used)) text += hidden == '\n' ? '\n' : ' ';
    } else if (c == ' ' || c == '\n' || c == '\t' || c == '\r') {
      text += c;
      used = 1;
    } else {
      if ((c == ']' || c == '}') && comma > 0) text[comma] = ' ';
      comma = c == ',' && previous != '[' && previous != '{' ? text.size() : 0;
      previous = c;
      const Spelling* literal = c == 'n' || c == 'N' || c == 'I' || c == '-' ? literal_at(source) : nullptr;
      if (literal != nullptr) {
        text += "null";
        strict.nulls.push_back(literal->second);
        used = literal->first.size();
      } else {
        used = c == '"' ? string_literal_size(source) : 1;
        // The parser would take a NUL for the end of the text, and ignore what follows.
        text += c == '\0' ? "?" : source.substr(0, used);
      }
    }
    source.remove_prefix(used);
  }
  text += source;
  return strict;
}

}  // namespace vqround
