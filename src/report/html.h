#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace vqround {

/// `text` as it must be written to stay text, in an element or in a quoted attribute.
std::string escaped(std::string_view text);

/// A number with three or four digits that count; a dash for one that is not finite.
std::string short_number(double value);

/// A table of text, whose first row is its head. The first `labels` columns are words, and the others numbers.
std::string html_table(const std::vector<std::vector<std::string>>& rows, size_t labels);

/// A heading and a line of text above `body`, which is HTML. Empty if that is.
std::string html_section(std::string_view title, std::string_view about, const std::string& body);

/// A whole page, with its style, that may load nothing and run nothing.
std::string html_page(std::string_view title, const std::string& body);

}  // namespace vqround
