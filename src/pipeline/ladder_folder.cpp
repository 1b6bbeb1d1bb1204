#include "pipeline/ladder_folder.h"

#include <fcntl.h>

#include "base/errors.h"
#include "base/log.h"
#include "export/gguf/identity.h"
#include "files/digest.h"
#include "files/file.h"
#include "pipeline/ladder_card.h"
#include "pipeline/publish.h"
#include "report/run_files.h"
#include "tokenizer/regex.h"
#include "tokenizer/unicode.h"
#include "weights/gguf_folder.h"

namespace vqround {
namespace {

namespace fs = std::filesystem;

/// A record may have been edited, so only plain names of GGUF files count.
std::vector<std::string> files_of(const Json& record) {
  std::vector<std::string> names;
  for (const Json& name : list_at(record, "files")) {
    if (name.is_string() && has_gguf_extension(name.get<std::string>()) &&
        name.get<std::string>().find('/') == std::string::npos)
      names.push_back(name);
  }
  return names;
}

/// In one step, and without a second copy on the disk where the file system allows that.
void bring_over(const fs::path& file, const fs::path& destination) {
  StagedOutput staged(destination, true, StagedOutput::Kind::file);
  std::error_code no_link;
  create_hard_link(file, staged.path(), no_link);
  if (no_link) copy_bytes(file, staged.path());
  staged.commit();
}

}  // namespace

bool LadderFolder::is_ladder(const fs::path& folder) {
  std::error_code absent;
  return !folder.empty() && exists(folder / record_name, absent);
}

LadderFolder::LadderFolder(fs::path folder) : path_(std::move(folder)) {
  std::error_code absent;
  if (has_gguf_extension(path_) || (exists(path_, absent) && !is_directory(path_, absent)))
    refuse("--out {} names a file, and several types need a folder: choose another", quote(path_));
  // A run that is killed as it starts the folder leaves only a hidden one in it.
  for (const auto& entry : fs::directory_iterator(path_, absent)) {
    if (!entry.path().filename().native().starts_with(".vqround-staging-") && !is_ladder(path_))
      refuse("--out {} holds other files than a ladder's, so even --force leaves it: choose another", quote(path_));
  }
  check_writable(path_);
  read_record();
}

std::string LadderFolder::repository() const {
  const fs::path plain = absolute(path_).lexically_normal();
  const std::string name = to_valid_utf8((plain.has_filename() ? plain : plain.parent_path()).filename().native());
  const std::string allowed =
      Regex(R"(^[-.]+|[-.]+$)").replace(Regex(R"([^A-Za-z0-9_.]+)").replace(name, "-").substr(0, 96), "");
  return allowed.empty() ? "model-GGUF" : allowed;
}

Json LadderFolder::read_record() const {
  if (!is_ladder(path_)) return {{"version", version}, {"types", Json::object()}};
  Json whole = read_json(path_ / record_name);
  if (value_at(whole, "version") != version || !value_at(whole, "types").is_object()) {
    refuse("{} is not a ladder's record of version {}: upgrade vqround, or choose another --out",
           quote(path_ / record_name), version);
  }
  return whole;
}

Json LadderFolder::rungs() const {
  const Json whole = read_record();
  Json present = Json::object();
  for (const auto& [type, record] : whole["types"].items()) {
    double bytes = 0;
    for (const std::string& name : files_of(record)) {
      std::error_code absent;
      bytes += static_cast<double>(file_size(path_ / name, absent));
    }
    if (bytes == number_at(record, "file_bytes") && number_at(record, "runtime_memory_bytes") > 0)
      present[type] = record;
  }
  return present;
}

Json LadderFolder::add(const std::string& type, const fs::path& made, Json record, const Checkpoint& source) const {
  create_directories(path_);
  const FileLock lock(Descriptor(open(path_.c_str(), O_RDONLY | O_CLOEXEC)));
  lock.lock();
  Json whole = read_record();
  whole["types"] = rungs();
  std::vector<std::string> outdated;
  for (const Json earlier = whole["types"]; const auto& [other, own] : earlier.items()) {
    if (other != type && text_at(own, "model_digest") == text_at(record, "model_digest")) continue;
    std::ranges::move(files_of(own), std::back_inserter(outdated));
    whole["types"].erase(other);
  }
  // The record comes first, so that it never vouches for a file that is about to change, and marks a new folder.
  replace_file(path_ / record_name, json_document(whole));

  std::vector<std::string> models;
  const std::optional<fs::path> draft = draft_file_in(made);
  uint64_t bytes = 0;
  for (const auto& entry : fs::recursive_directory_iterator(made)) {
    const fs::path name = entry.path().lexically_relative(made);
    const bool is_second_name = name == gguf_file;
    if (entry.is_directory() || is_second_name || name == record_file || name == trace_file || name == model_card_file)
      continue;
    bring_over(entry, path_ / name);
    if (!has_gguf_extension(name) || entry.path() == projector_in(made)) continue;
    if (entry.path() != draft) models.push_back(name);
    bytes += entry.file_size();
  }
  // A file system without links has the model only under its first name.
  if (models.empty()) {
    models.push_back(strfmt("{}-{}.gguf", conventional_name(source), type));
    bring_over(made / gguf_file, path_ / models.front());
    bytes += file_size(made / gguf_file);
  }
  std::ranges::sort(models);
  if (draft) models.push_back(draft->filename());
  for (const std::string& name : outdated) {
    if (std::ranges::count(models, name) == 0) remove(path_ / name);
  }
  record.update({{"out", (path_ / models.front()).string()}, {"type", type}, {"files", models}, {"file_bytes", bytes}});
  record.erase("runtimes");
  whole["types"][type] = record;
  renew_card(whole, source);
  replace_file(path_ / record_name, json_document(whole));
  return record;
}

void LadderFolder::renew_card(Json& whole, const Checkpoint& source) const {
  const LadderCard card = ladder_card(source, whole["types"], repository(), projector_in(path_).has_value());
  if (!card.chart.empty()) replace_file(path_ / ladder_chart_file, card.chart);
  const fs::path file = path_ / model_card_file;
  const std::string before = exists(file) ? Digest().add(read_bytes(file, json_size_limit)).hex() : "";
  const std::string after = Digest().add(card.text).hex();
  const Json known = list_at(whole, "card_digests");
  if (!before.empty() && std::find(known.begin(), known.end(), before) == known.end())
    return warn("{} was edited, so it stays as it is: delete it to get a new one with the next file", quote(file));
  // Whichever of the two cards a kill leaves, it is known as vqround's.
  whole["card_digests"] = Json::array({before, after});
  replace_file(path_ / record_name, json_document(whole));
  replace_file(file, card.text);
}

}  // namespace vqround
