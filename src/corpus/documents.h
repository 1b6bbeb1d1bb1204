#pragma once

#include <functional>
#include <variant>

#include "corpus/row_shape.h"
#include "tokenizer/tokenizer.h"

namespace vqround {

/// Text, or tokens that are taken as they are: a row's ids, or a chat in its template.
using Document = std::variant<std::string, Tokens>;

/// Each takes the next document, or chat, and returns whether it wants more.
struct DocumentVisitor {
  std::function<bool(std::string_view)> text;
  std::function<bool(Tokens)> tokens;
  /// An object with `messages`, in any form that chat/turns.h knows, and perhaps `tools`.
  std::function<bool(Json)> chat;
};

/// Visits what a row holds: nothing for a null, and several documents for a list of them. Returns whether the
/// visitor wants more. Refuses a row that lacks a column, or has another kind of value in it.
bool visit_row(const Json& row, const RowShape& shape, const std::string& origin, const DocumentVisitor& visit);

/// The tokens of the documents in a row. Texts that follow one another are joined with `separator` and tokenized once.
/// Only a text at the very start gets the model's special tokens.
Tokens joined_tokens(const std::vector<const Document*>& documents, std::string_view separator,
                     const Tokenizer& tokenizer);

/// Whether it has no tokens, or only white space.
bool is_blank(const Document& document);

}  // namespace vqround
