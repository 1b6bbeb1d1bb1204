#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

namespace vqround {

/// A regular expression over valid UTF-8, with the Unicode classes that the `tokenizers` library gives it.
class Regex {
 public:
  /// Refuses a pattern that does not compile.
  explicit Regex(std::string pattern);

  /// Calls `visit(begin, end)` with the byte offsets of each match in turn. A search may backtrack only in
  /// proportion to the text: a pattern that needs more is refused.
  void for_each_match(std::string_view text, const std::function<void(size_t, size_t)>& visit) const;

  bool is_found_in(std::string_view text) const;
  std::string replace(std::string_view text, std::string_view replacement) const;

  const std::string& pattern() const { return pattern_; }

 private:
  struct Compiled;

  std::string pattern_;
  std::shared_ptr<const Compiled> compiled_;
};

}  // namespace vqround
