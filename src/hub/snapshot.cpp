#include "hub/snapshot.h"

#include <algorithm>

#include "base/errors.h"
#include "base/log.h"
#include "files/atomic.h"
#include "files/file_lock.h"
#include "hub/etag.h"
#include "hub/listing.h"

namespace vqround {

HubSnapshot::HubSnapshot(const HubRepo& repo, const HubCache& cache)
    : repo_(repo), cache_(cache), commit_(cache.commit_of(repo.revision).value_or("")) {
  if (commit_.empty()) refuse_uncached("revision " + quote(repo.revision));
}

HubSnapshot::HubSnapshot(const HubRepo& repo, const HubCache& cache, HubClient& client,
                         const std::vector<std::string>& first_files)
    : repo_(repo), cache_(cache), client_(&client), commit_(repo.revision) {
  if (is_commit(repo.revision)) return;
  for (const std::string& name : first_files) {
    const RemoteFile file = client.look_up(repo.revision, name);
    if (!file.exists()) continue;
    commit_ = file.commit;
    looked_up_.emplace(name, file);
    return;
  }
  refuse_lacking(first_files.front());
}

std::optional<std::vector<std::string>> HubSnapshot::list() try {
  std::optional<HubListing> listing = parse_listing(cache_.listing(commit_));
  if (!listing && client_ != nullptr) {
    listing = client_->list(commit_, false);
    cache_.record_listing(commit_, listing_text(*listing));
  }
  if (listing) listed_ = listing->files;
  return listed_;
} catch (const InputError&) {
  return std::nullopt;
}

bool HubSnapshot::offers(const std::string& name) {
  return cache_.has_file(commit_, name) || (client_ != nullptr && !lacks(name));
}

bool HubSnapshot::lacks(const std::string& name) {
  if (cache_.has_file(commit_, name)) return false;
  if (cache_.is_marked_absent(commit_, name)) return true;
  if (listed_ && std::ranges::count(*listed_, name) == 0) {
    cache_.mark_absent(commit_, name);
    return true;
  }
  return client_ != nullptr && !look_up(name).exists();
}

void HubSnapshot::fetch(const std::vector<std::string>& names) {
  std::vector<RemoteFile> wanted;
  for (const std::string& name : names) {
    if (cache_.has_file(commit_, name)) continue;
    if (lacks(name)) refuse_lacking(name);
    if (client_ == nullptr) refuse_uncached(quote(name));
    wanted.push_back(look_up(name));
  }
  if (wanted.empty()) return;
  check_disk(wanted);
  cache_.prepare();
  for (const RemoteFile& file : wanted) download(file);
}

const RemoteFile& HubSnapshot::look_up(const std::string& name) {
  if (!looked_up_.contains(name)) {
    const RemoteFile& file = looked_up_[name] = client_->look_up(commit_, name);
    // A 404 that does not name the commit may be a proxy's, and is not worth remembering.
    if (!file.exists() && file.commit == commit_) cache_.mark_absent(commit_, name);
  }
  return looked_up_.at(name);
}

void HubSnapshot::check_disk(const std::vector<RemoteFile>& files) const {
  uint64_t needed = 0;
  for (const RemoteFile& file : files) {
    std::error_code error;
    if (!file.size || exists(cache_.blob(file.etag), error)) continue;
    const uint64_t arrived = file_size(cache_.partial_blob(file.etag), error);
    needed += std::min(*file.size - (error ? 0 : std::min(arrived, *file.size)), UINT64_MAX - needed);
  }
  const uint64_t free = free_disk(folder());
  if (needed > free) {
    refuse("downloading {} needs {}, but the disk of {} has {} free; free some space, or set HF_HUB_CACHE",
           quote(repo_.id), human_bytes(needed), quote(folder()), human_bytes(free));
  }
}

void HubSnapshot::download(const RemoteFile& file) {
  constexpr uint64_t worth_a_note = 10'000'000;
  const FileLock lock(cache_.lock_file(file.etag));
  if (lock.try_lock() == FileLock::Outcome::busy) {
    note("waiting for another program that is downloading {}", quote(file.name));
    lock.lock();
  }
  if (!cache_.has_file(commit_, file.name) && !exists(cache_.blob(file.etag))) {
    if (file.size >= worth_a_note) note("downloading {} of {} ({})", file.name, repo_.id, human_bytes(*file.size));
    client_->download(file, cache_.partial_blob(file.etag));
    rename(cache_.partial_blob(file.etag), cache_.blob(file.etag));
  }
  cache_.link(file.etag, commit_, file.name);
}

void HubSnapshot::refuse_lacking(const std::string& name) const {
  refuse("{} has no file {} at revision {}; check the name and the revision", quote(repo_.id), quote(name),
         quote(repo_.revision));
}

void HubSnapshot::refuse_uncached(const std::string& what) const {
  throw HubUnavailable(strfmt("{} of {} is not in the Hub cache, and HF_HUB_OFFLINE is set", what, quote(repo_.id)),
                       "unset it, or " + repo_.without_hub);
}

}  // namespace vqround
