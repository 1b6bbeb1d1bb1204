#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace vqround {

/// The bytes of a size such as 16GB or 512MiB. There is none below 1000, as a small number without a unit is more
/// likely meant as gigabytes than as bytes.
std::optional<uint64_t> parse_size(std::string_view text);

/// `bytes` rounded up to three digits, as parse_size() reads it.
std::string size_rounded_up(uint64_t bytes);

}  // namespace vqround
