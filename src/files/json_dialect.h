#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace vqround {

/// Text in the JSON standard's own syntax, line for line as its source.
struct StrictJson {
  enum class Literal : uint8_t { null, nan, infinity, minus_infinity };

  std::string text;
  std::vector<Literal> nulls;  ///< What each `null` of `text` was in the source, in order.
};

/// Blanks comments and trailing commas, and writes `null` for the numbers that only Python spells.
/// Text that is broken in other ways stays broken.
StrictJson to_strict_json(std::string_view source);

}  // namespace vqround
