#pragma once

#include <filesystem>
#include <string>

namespace vqround {

/// What huggingface_hub takes from the environment.
struct HubSettings {
  std::filesystem::path cache;  ///< HF_HUB_CACHE, else below HF_HOME, XDG_CACHE_HOME or ~/.cache.
  std::string endpoint;         ///< HF_ENDPOINT, without a final slash.
  std::string token;            ///< HF_TOKEN, else the token that `hf auth login` stored. Never show it.
  std::string certificates;     ///< SSL_CERT_FILE; empty for those of the system.
  bool offline = false;         ///< HF_HUB_OFFLINE.
  long head_timeout = 10;       ///< HF_HUB_ETAG_TIMEOUT: seconds of silence before a look-up is given up.
  long get_timeout = 10;        ///< HF_HUB_DOWNLOAD_TIMEOUT: the same for a download.
};

/// Refuses a token that could not be sent. An empty variable counts as unset.
HubSettings hub_settings();

}  // namespace vqround
