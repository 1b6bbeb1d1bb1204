#pragma once

#include <filesystem>
#include <string_view>

namespace vqround {

/// Whether `text` is `digits` lower-case hexadecimal digits.
bool is_hex(std::string_view text, size_t digits);

inline bool is_commit(std::string_view text) { return is_hex(text, 40); }

/// Whether `file` has the content that a Hub's `etag` stands for. 64 digits are its SHA-256; 40 are its Git object
/// name or, from some mirrors, its plain SHA-1. An etag of another form says nothing, and matches any file.
bool matches_etag(const std::filesystem::path& file, std::string_view etag);

}  // namespace vqround
