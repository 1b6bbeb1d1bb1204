#pragma once

#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "tokenizer/unicode.h"

namespace vqround {

/// Puts `text` before a text that is not empty.
struct Prepend {
  std::string text;
};

/// Replaces each occurrence of `pattern`, which is plain text and not empty.
struct Replace {
  std::string pattern;
  std::string content;
};

/// The changes made to a text before it is cut into words, in order.
using Normalizer = std::vector<std::variant<NormalForm, Prepend, Replace>>;

std::string normalize(const Normalizer& normalizer, std::string_view text);

}  // namespace vqround
