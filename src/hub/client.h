#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>

#include "hub/http.h"
#include "hub/hub.h"
#include "hub/settings.h"
#include "vqround/error.h"

namespace vqround {

/// The Hub cannot be reached or withholds a repository, so that a cached copy is the best there is.
class HubUnavailable : public InputError {
 public:
  HubUnavailable(const std::string& cause, const std::string& remedy)
      : InputError(cause + "; " + remedy), cause_size_(cause.size()) {}

  std::string_view cause() const { return {what(), cause_size_}; }

 private:
  size_t cause_size_;
};

/// What the Hub says of a file. `commit` and `etag` are safe to use as file names.
struct RemoteFile {
  std::string name;
  std::string commit;  ///< May be empty if the file does not exist.
  std::string etag;    ///< Empty if the file does not exist.
  std::optional<uint64_t> size;

  bool exists() const { return !etag.empty(); }
};

/// Whether a request to `url` may carry the token, if the user's endpoint is at `origin`. As in huggingface_hub, that
/// holds for the endpoint's own scheme, host and port, and for the Hub itself, to which a mirror may redirect.
bool may_carry_token(const std::string& url, const std::string& origin);

/// Speaks the Hub's file protocol for one repository. Retries what may pass (408, 429, 5xx, a broken connection), and
/// goes on without a token that the Hub rejects if the repository is public. Throws HubUnavailable when it gives up.
class HubClient {
 public:
  /// Without `patient`, a look-up is tried only once: for a caller that has a cached copy to fall back on.
  HubClient(HubSettings settings, HubRepo repo, bool patient);

  /// Refuses a revision that does not exist.
  RemoteFile look_up(const std::string& revision, const std::string& name);

  /// With `is_needed`, it tries again as look_up() does.
  HubListing list(const std::string& revision, bool is_needed);

  /// Completes `partial`, which is absent or holds the start of `file`, and verifies it against the etag.
  /// What has arrived stays there if the download is given up.
  void download(const RemoteFile& file, const std::filesystem::path& partial);

 private:
  std::string url_of(const std::string& revision, const std::string& name) const;
  HttpReply ask(const std::function<HttpReply()>& attempt, const std::string& revision, const std::string& name,
                bool patient) const;
  HttpReply send(const HttpRequest& request);
  HttpReply follow_redirects(const HttpRequest& request, const std::string& token);
  HttpReply receive_rest(const RemoteFile& file, const std::filesystem::path& partial);
  void transfer(const RemoteFile& file, const std::filesystem::path& partial);
  [[noreturn]] void give_up(const HttpReply& reply, const std::string& name) const;
  [[noreturn]] void blame_server(const std::string& cause) const;

  HubSettings settings_;
  HubRepo repo_;
  bool patient_;
  std::string origin_;
  HttpClient http_;
  std::string answered_by_;  ///< The origin at which the last request ended.
};

}  // namespace vqround
