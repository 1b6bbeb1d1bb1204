#pragma once

#include <nlohmann/json.hpp>

#include "model/load/checkpoint.h"

namespace vqround {

/// The folder of a ladder: its GGUF files, the licences, the card, and a record that lists the files. A file counts
/// only once the record has it. Several runs may add to one folder at a time.
class LadderFolder {
 public:
  static constexpr std::string_view record_name = "vqround-ladder.json";
  static constexpr int version = 1;

  static bool is_ladder(const std::filesystem::path& folder);

  /// Writes nothing. Throws InputError if `folder` holds anything but a ladder, or one of a later version.
  explicit LadderFolder(std::filesystem::path folder);

  const std::filesystem::path& path() const { return path_; }
  /// The folder's name, as the Hub allows it.
  std::string repository() const;
  /// The record of each file that is there whole, by its type.
  Json rungs() const;

  /// Takes the model's files from the output folder `made`, and renews the card. Files of another model than that of
  /// `record` are removed. Returns the record as it is kept.
  Json add(const std::string& type, const std::filesystem::path& made, Json record, const Checkpoint& source) const;

 private:
  Json read_record() const;
  void renew_card(Json& whole, const Checkpoint& source) const;

  std::filesystem::path path_;
};

}  // namespace vqround
