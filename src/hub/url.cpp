#include "hub/url.h"

#include <curl/curl.h>

#include <memory>

#include "base/strings.h"

namespace vqround {
namespace {

using ParsedUrl = std::unique_ptr<CURLU, void (*)(CURLU*)>;

/// Parses with the library that will connect, so that both agree on which host an address names.
ParsedUrl parse_url(const std::string& url) {
  ParsedUrl parsed(curl_url(), curl_url_cleanup);
  if (parsed && curl_url_set(parsed.get(), CURLUPART_URL, url.c_str(), 0) != CURLUE_OK) parsed.reset();
  return parsed;
}

std::string url_part(const ParsedUrl& url, CURLUPart which, unsigned flags = 0) {
  char* text = nullptr;
  if (!url || curl_url_get(url.get(), which, &text, flags) != CURLUE_OK) return "";
  const std::unique_ptr<char, void (*)(void*)> owner(text, curl_free);
  return text;
}

bool is_web_url(const ParsedUrl& url) {
  const std::string scheme = url_part(url, CURLUPART_SCHEME);
  return scheme == "http" || scheme == "https";
}

}  // namespace

std::string url_origin(const std::string& url) {
  const ParsedUrl parsed = parse_url(url);
  if (!is_web_url(parsed)) return "";
  return strfmt("{}://{}:{}", url_part(parsed, CURLUPART_SCHEME), ascii_lower(url_part(parsed, CURLUPART_HOST)),
                url_part(parsed, CURLUPART_PORT, CURLU_DEFAULT_PORT));
}

std::string resolve_url(const std::string& base, const std::string& location) {
  const ParsedUrl parsed = parse_url(base);
  if (!parsed || curl_url_set(parsed.get(), CURLUPART_URL, location.c_str(), 0) != CURLUE_OK) return "";
  return is_web_url(parsed) ? url_part(parsed, CURLUPART_URL) : "";
}

std::string url_encode(std::string_view text, std::string_view kept) {
  std::string encoded;
  for (const char c : text) {
    const bool plain = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '-' ||
                       c == '.' || c == '_' || c == '~' || kept.find(c) != std::string_view::npos;
    encoded += plain ? std::string(1, c) : strfmt("%{:02X}", static_cast<unsigned char>(c));
  }
  return encoded;
}

}  // namespace vqround
