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

/// Each of the first three includes the one before it.
enum class ModelFiles {
  config,     ///< config.json
  tokenizer,  ///< and the tokenizer's files
  all,        ///< and the other companion_files(), and the weights in the one format that read_weights prefers
  card,       ///< config.json, and the model card if there is one
};

/// Whether `text` has the form of a repository's id: "name" or "owner/name", without a revision.
bool is_hub_id(std::string_view text);

/// The names of the tokenizer, chat template, image processor and generation files that may accompany a model's
/// weights.
const std::vector<std::string>& companion_files();

// Both functions below share huggingface_hub's cache and obey its environment variables. They download only what
// the cache lacks, and use the cache alone when offline or when the Hub cannot be reached. They refuse a repository
// or file that is missing or forbidden, a download that would not fit the disk, and a file that is out of reach.

/// Returns the snapshot folder that holds the files.
std::filesystem::path fetch_model(const HubRepo& repo, ModelFiles what);

/// Returns the file's path within its snapshot folder.
std::filesystem::path fetch_file(const HubRepo& repo, std::string_view name);

}  // namespace vqround
