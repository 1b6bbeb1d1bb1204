#pragma once

#include "files/json.h"

// A turn is an object with `role` and `content`, or with ShareGPT's `from` and `value`. Its words are a string, or a
// list of parts that each have words of their own.

namespace vqround {

bool is_turn(const Json& value);
/// Whether `value` is a list that starts with a turn.
bool is_chat(const Json& value);

/// The words of all turns with two newlines between them, for a model without a chat template.
std::string plain_text_of(const Json& turns);

/// The turns as templates expect them: with transformers' names for keys and roles, with their words as one string,
/// and without the nulls that a table gives to each turn for the keys that only other turns have.
Json as_messages(const Json& turns);

}  // namespace vqround
