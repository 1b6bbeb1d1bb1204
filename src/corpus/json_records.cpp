#include "corpus/json_records.h"

#include "base/errors.h"
#include "corpus/rows.h"

namespace vqround {
namespace {

/// Follows a JSON value's strings and brackets, one character at a time.
class Nesting {
 public:
  void follow(char c) {
    if (escaped_) {
      escaped_ = false;
    } else if (in_string_) {
      escaped_ = c == '\\';
      in_string_ = c != '"';
    } else {
      in_string_ = c == '"';
      if (c == '{' || c == '[') ++depth_;
      if (c == '}' || c == ']') --depth_;
    }
  }

  bool in_string() const { return in_string_; }
  bool is_open() const { return in_string_ || depth_ > 0; }

 private:
  int64_t depth_ = 0;
  bool in_string_ = false;
  bool escaped_ = false;
};

}  // namespace

std::optional<char> JsonRecords::peek() {
  if (used_ == chunk_.size()) {
    used_ = 0;
    if (!reader_.read(chunk_)) return std::nullopt;
  }
  return chunk_[used_];
}

void JsonRecords::advance() {
  if (chunk_[used_++] == '\n') ++line_;
}

void JsonRecords::skip_comment() {
  advance();
  if (peek() != '/') refuse("{} has a stray '/' on line {}; start a comment with //", quote(file_), line_);
  while (peek().value_or('\n') != '\n') advance();
}

bool JsonRecords::skip_separators() {
  while (const std::optional<char> c = peek()) {
    if (*c == '/') {
      skip_comment();
    } else if (*c == (in_array_ ? ']' : '[')) {
      in_array_ = !in_array_;
      if (in_array_) ++arrays_;
      advance();
    } else if (*c == ',' || *c == ' ' || *c == '\n' || *c == '\t' || *c == '\r') {
      advance();
    } else {
      return true;
    }
  }
  if (in_array_) refuse("{} ends at line {} inside a JSON array; check that it was saved whole", quote(file_), line_);
  return false;
}

bool JsonRecords::next(std::string& record) {
  record.clear();
  if (!skip_separators()) return false;
  record_line_ = line_;
  Nesting nesting;
  while (const std::optional<char> c = peek()) {
    if (*c == '\n' && nesting.in_string()) return true;
    const bool ends_bare_value = *c == '\n' || *c == ',' || *c == ']';
    if (ends_bare_value && !record.empty() && !nesting.is_open()) return true;
    if (record.size() == record_size_limit) {
      refuse("{} is not closed within the limit of {}; mend its brackets, or write one document on each line", origin(),
             human_bytes(record_size_limit));
    }
    nesting.follow(*c);
    record += *c;
    advance();
    if ((*c == '}' || *c == '"') && !nesting.is_open()) return true;
  }
  if (nesting.is_open()) refuse("{} is never closed; mend its quotes and brackets", origin());
  return true;
}

std::string JsonRecords::origin() const { return strfmt("{}: the record at line {}", quote(file_), record_line_); }

}  // namespace vqround
