#pragma once

#include <cstdlib>
#include <string_view>

#include "tokenizer/tokenizer.h"
#include "tokenizer/unicode.h"

namespace vqround {

constexpr std::string_view awkward_text = " ab 12<s> e\u0301\u4e2d\n\xff";

/// Aborts unless `text` gives ids within the vocabulary, which decode to valid UTF-8.
inline void encode_and_decode(const Tokenizer& tokenizer, std::string_view text) {
  const Tokens ids = tokenizer.encode(text);
  for (const int32_t id : ids) {
    if (id < 0 || id >= tokenizer.size()) std::abort();
  }
  if (!is_valid_utf8(tokenizer.decode(ids))) std::abort();
}

}  // namespace vqround
