#include "hub/hub.h"

#include <algorithm>
#include <functional>
#include <optional>

#include "base/errors.h"
#include "base/log.h"
#include "hub/model_card.h"
#include "hub/snapshot.h"
#include "hub/url.h"
#include "weights/weights.h"

namespace vqround {
namespace {

using FileNames = std::vector<std::string>;
using Fetch = std::function<void(HubSnapshot&)>;

const std::string config_file = "config.json";
const FileNames vocabulary_files = {"tokenizer.json", "tokenizer.model", "vocab.json"};

/// The vocabularies come last, so that a cache that has one also has what goes with it.
const FileNames& tokenizer_files() {
  static const FileNames names = {"tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "merges.txt",
                                  "tokenizer.json",        "tokenizer.model",         "vocab.json"};
  return names;
}

bool is_id_part(std::string_view part) {
  const auto is_edge = [](char c) { return c != '-' && c != '.'; };
  return !part.empty() && part.size() <= 96 && is_edge(part.front()) && is_edge(part.back()) &&
         url_encode(part) == part && part.find('~') == std::string_view::npos;
}

/// The first of `choices` that is offered; else one that may exist, for fetch() to refuse; nothing if all are lacking.
std::optional<std::string> first_choice(HubSnapshot& snapshot, const FileNames& choices) {
  auto found = std::ranges::find_if(choices, [&](const std::string& name) { return snapshot.offers(name); });
  if (found == choices.end()) {
    found = std::ranges::find_if(choices, [&](const std::string& name) { return !snapshot.lacks(name); });
  }
  return found == choices.end() ? std::nullopt : std::optional(*found);
}

/// The files that hold the weights. An index is fetched, to learn its shards.
FileNames weights_to_fetch(HubSnapshot& snapshot, const HubRepo& repo) {
  const FileNames choices(weight_files.begin(), weight_files.end());
  const std::optional<std::string> weights = first_choice(snapshot, choices);
  if (!weights) refuse("{} has no weights: none of {}; name another model", quote(repo.id), join(choices));
  if (!is_shard_index(*weights)) return {*weights};
  snapshot.fetch({*weights});
  return shard_names(snapshot.folder() / *weights);
}

void fetch_model_files(HubSnapshot& snapshot, const HubRepo& repo, ModelFiles what) {
  snapshot.fetch({config_file});
  if (const std::string card(model_card_file); what == ModelFiles::card && snapshot.offers(card))
    snapshot.fetch({card});
  if (what == ModelFiles::config || what == ModelFiles::card) return;
  const std::optional<std::string> vocabulary = first_choice(snapshot, vocabulary_files);
  FileNames names;
  for (const std::string& name : what == ModelFiles::all ? companion_files() : tokenizer_files()) {
    if (snapshot.offers(name) || name == vocabulary) names.push_back(name);
  }
  if (what == ModelFiles::all) std::ranges::copy(weights_to_fetch(snapshot, repo), std::back_inserter(names));
  snapshot.fetch(names);
}

std::filesystem::path fetch_from_cache(const HubRepo& repo, const HubCache& cache, const Fetch& fetch) {
  HubSnapshot snapshot(repo, cache);
  fetch(snapshot);
  return snapshot.folder();
}

std::optional<std::filesystem::path> cached_copy(const HubRepo& repo, const HubCache& cache, const Fetch& fetch) {
  try {
    return fetch_from_cache(repo, cache, fetch);
  } catch (const InputError&) {
    return std::nullopt;
  }
}

/// Runs `fetch`, which needs `first_file` among others, on the best snapshot there is, and returns its folder.
std::filesystem::path fetch_snapshot(const HubRepo& repo, const std::string& first_file, const Fetch& fetch) {
  if (!is_hub_id(repo.id)) refuse("{} is not a Hub id; write it as OWNER/NAME", quote(repo.id));
  if (!is_inner_path(repo.revision)) refuse("{} is not a revision; name a branch, tag or commit", quote(repo.revision));
  const HubSettings settings = hub_settings();
  const HubCache cache(settings.cache, repo);
  if (settings.offline) return fetch_from_cache(repo, cache, fetch);

  const std::optional<std::filesystem::path> fallback = cached_copy(repo, cache, fetch);
  try {
    HubClient client(settings, repo, !fallback);
    HubSnapshot snapshot(repo, cache, client, first_file);
    fetch(snapshot);
    // Only now, so that a download that fails leaves the revision with the commit that the cache has whole.
    cache.record_commit(repo.revision, snapshot.commit());
    return snapshot.folder();
  } catch (const HubUnavailable& error) {
    if (!fallback) throw;
    warn("{}; using the cached copy", error.cause());
    return *fallback;
  }
}

}  // namespace

bool is_hub_id(std::string_view text) {
  const size_t slash = text.find('/');
  return is_id_part(text.substr(slash + 1)) && (slash == std::string_view::npos || is_id_part(text.substr(0, slash))) &&
         text.find("--") == std::string_view::npos && text.find("..") == std::string_view::npos &&
         !text.ends_with(".git");
}

const std::vector<std::string>& companion_files() {
  static const FileNames names = [] {
    FileNames all = {"generation_config.json",   "chat_template.jinja",   "chat_template.json",
                     "preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json"};
    std::ranges::copy(tokenizer_files(), std::back_inserter(all));
    return all;
  }();
  return names;
}

std::filesystem::path fetch_model(const HubRepo& repo, ModelFiles what) {
  return fetch_snapshot(repo, config_file, [&](HubSnapshot& snapshot) { fetch_model_files(snapshot, repo, what); });
}

std::filesystem::path fetch_file(const HubRepo& repo, std::string_view name) {
  if (!is_inner_path(name)) refuse("{} is not a file within a repository; name one by its relative path", quote(name));
  const std::string file(name);
  return fetch_snapshot(repo, file, [&](HubSnapshot& snapshot) { snapshot.fetch({file}); }) / file;
}

}  // namespace vqround
