#include "hub/settings.h"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <cstdlib>

#include "base/errors.h"
#include "files/text_file.h"
#include "hub/hub.h"

namespace vqround {
namespace {

/// The first of the variables `names` that is set and not empty.
std::string variable(std::initializer_list<const char*> names, const std::string& fallback = "") {
  for (const char* name : names) {
    const char* value = std::getenv(name);
    if (value != nullptr && *value != '\0') return value;
  }
  return fallback;
}

bool switch_variable(std::initializer_list<const char*> names) {
  const std::string value = ascii_lower(variable(names));
  return value == "1" || value == "on" || value == "yes" || value == "true";
}

long seconds_variable(const char* name, long fallback) {
  const std::string value = variable({name});
  long seconds = 0;
  std::from_chars(value.data(), value.data() + value.size(), seconds);
  return seconds > 0 ? std::min(seconds, 86400L) : fallback;
}

std::string home_folder() {
  std::string home = variable({"HOME"});
  if (!home.empty()) return home;
  const passwd* user = getpwuid(getuid());
  return user != nullptr ? user->pw_dir : ".";
}

std::filesystem::path path_variable(std::initializer_list<const char*> names, const std::filesystem::path& fallback) {
  const std::string value = variable(names, fallback);
  return value == "~" || value.starts_with("~/") ? home_folder() + value.substr(1) : value;
}

std::string find_token(const std::filesystem::path& hub_home) {
  if (switch_variable({"HF_HUB_DISABLE_IMPLICIT_TOKEN"})) return "";
  std::string token(trim(variable({"HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"})));
  std::string source = "HF_TOKEN";
  const std::filesystem::path file = path_variable({"HF_TOKEN_PATH"}, hub_home / "token");
  // In a cache that several users share, the stored token may be another user's and unreadable.
  if (token.empty() && access(file.c_str(), R_OK) == 0) {
    token = trim(read_text(file, 100'000));
    source = quote(file);
  }
  if (std::ranges::any_of(token, [](unsigned char c) { return c <= ' ' || c > '~'; })) {
    refuse("the token in {} holds a space or a character that no token has; copy it again", source);
  }
  return token;
}

}  // namespace

HubSettings hub_settings() {
  const std::filesystem::path home =
      path_variable({"HF_HOME"}, path_variable({"XDG_CACHE_HOME"}, "~/.cache") / "huggingface");
  HubSettings settings;
  settings.cache = path_variable({"HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"}, home / "hub");
  settings.endpoint = variable({"HF_ENDPOINT"}, hub_address);
  while (settings.endpoint.ends_with('/')) settings.endpoint.pop_back();
  settings.offline = switch_variable({"HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"});
  if (!settings.offline) settings.token = find_token(home);
  settings.certificates = variable({"SSL_CERT_FILE"});
  settings.head_timeout = seconds_variable("HF_HUB_ETAG_TIMEOUT", settings.head_timeout);
  settings.get_timeout = seconds_variable("HF_HUB_DOWNLOAD_TIMEOUT", settings.get_timeout);
  return settings;
}

}  // namespace vqround
