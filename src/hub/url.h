#pragma once

#include <string>
#include <string_view>

namespace vqround {

/// "scheme://host:port" in lower case, with the port always stated; empty unless `url` is a valid HTTP(S) address.
std::string url_origin(const std::string& url);

/// Where a redirect from `base` to `location` leads; empty if that is not a valid HTTP(S) address.
std::string resolve_url(const std::string& base, const std::string& location);

/// Percent-encodes all but letters, digits, "-._~" and the characters in `kept`.
std::string url_encode(std::string_view text, std::string_view kept = "");

}  // namespace vqround
