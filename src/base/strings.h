#pragma once

#include <fmt/base.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace vqround {

std::string vstrfmt(fmt::string_view pattern, fmt::format_args arguments);

/// fmt::format, with the formatting code compiled once instead of in every file.
template <class... Args>
std::string strfmt(fmt::format_string<Args...> pattern, Args&&... arguments) {
  return vstrfmt(pattern.get(), fmt::make_format_args(arguments...));
}

/// A user's text made safe for a one-line message: in quotes, control characters escaped, cut if very long.
std::string quote(std::string_view text);
inline std::string quote(const std::string& text) { return quote(std::string_view(text)); }
inline std::string quote(const char* text) { return quote(std::string_view(text)); }
inline std::string quote(const std::filesystem::path& path) { return quote(path.native()); }

std::string join(const std::vector<std::string>& parts, std::string_view separator = ", ");
std::string ascii_lower(std::string_view text);
std::string_view trim(std::string_view text);

/// The candidate with the least edit distance to `word`; empty if there are none.
std::string nearest_word(std::string_view word, const std::vector<std::string>& candidates);

/// "1.5 GB", in powers of 1,000.
std::string human_bytes(uint64_t bytes);
/// "42s", "3m05s" or "2h10m".
std::string human_duration(double seconds);

}  // namespace vqround
