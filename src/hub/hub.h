#pragma once

#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace vqround {

constexpr const char* hub_address = "https://huggingface.co";

/// A repository on the Hugging Face Hub.
struct HubRepo {
  enum class Kind { model, dataset };

  Kind kind = Kind::model;
  std::string id;
  std::string revision = "main";  ///< A branch, a tag or a commit.
  std::string without_hub = {};   ///< What a user can do instead, which ends the message when it is out of reach.
};

/// Each includes the one before it.
enum class ModelFiles {
  config,     ///< config.json, and the whole of an adapter
  tokenizer,  ///< and the tokenizer's files
  small,      ///< and the card, and every other file that a loader reads, but for weights
  all,        ///< and the weights, in the one format that read_weights prefers
};

/// What the Hub says of one commit of a repository.
struct HubListing {
  std::string commit;
  std::vector<std::string> files;
  std::string card = "{}";  ///< The front matter of its card, as JSON.
};

/// Whether `text` has the form of a repository's id: "name" or "owner/name", without a revision.
bool is_hub_id(std::string_view text);

// The functions below share huggingface_hub's cache and obey its environment variables. They download only what
// the cache lacks, and use the cache alone when offline or when the Hub cannot be reached. They refuse a repository
// or file that is missing or forbidden, a download that would not fit the disk, and a file that is out of reach.

/// Returns the snapshot folder that holds the files. The repository may hold only an adapter.
std::filesystem::path fetch_model(const HubRepo& repo, ModelFiles what);

/// Returns the file's path within its snapshot folder.
std::filesystem::path fetch_file(const HubRepo& repo, std::string_view name);

/// The listing is kept, so that it is the same offline. Without a kept one, it is of the files that the cache has.
HubListing list_repository(const HubRepo& repo);

}  // namespace vqround
