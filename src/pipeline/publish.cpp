#include "pipeline/publish.h"

#include <fcntl.h>

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "export/gguf/projector.h"
#include "export/runtimes.h"
#include "files/file.h"
#include "files/watch.h"
#include "pipeline/model_card.h"
#include "plan/destination.h"
#include "weights/gguf_folder.h"

namespace vqround {
namespace {

/// The runtimes that load `output` when it has the path `path`. `folder` is where its files are now.
std::vector<Runtime> runtimes_at(const Checkpoint& source, const GridOptions& grid, Output output,
                                 const std::filesystem::path& path, const std::filesystem::path& folder) {
  const bool is_in_folder = traits_of(output.format).is_gguf && !is_single_file(output);
  output.path = is_in_folder ? path / gguf_models_in(folder).at(0).filename() : path;
  std::vector<Runtime> found = runtimes(source, grid, output);
  if (const auto projector = is_in_folder ? projector_in(folder) : std::nullopt) {
    found.push_back({"llama.cpp with pictures", strfmt("llama-mtmd-cli -m {} --mmproj {}", shell_word(output.path),
                                                       shell_word(path / projector->filename()))});
  }
  if (const auto draft = is_in_folder ? draft_file_in(folder) : std::nullopt) {
    found.push_back(
        {"llama.cpp with the draft head", strfmt("llama-server -m {} --spec-type draft-mtp -md {}",
                                                 shell_word(output.path), shell_word(path / draft->filename()))});
  }
  return found;
}

std::string card_for(const Checkpoint& source, const GridOptions& grid, const Output& output,
                     const std::filesystem::path& folder, const std::string& record) {
  return model_card(source, parse_json(record, "the record"), runtimes_at(source, grid, output, ".", folder));
}

}  // namespace

Publication::Publication(const Output& output)
    : output_(output),
      staged_(output.path, output.force,
              is_single_file(output) ? StagedOutput::Kind::file : StagedOutput::Kind::folder) {}

double Publication::add_model(const Checkpoint& source, const ModelLayers& layers) {
  if (!is_single_file(output_)) return write_model(source, layers, output_, staged_.path());
  const std::filesystem::path folder = staged_.path().parent_path();
  const double scale_error = write_model(source, layers, output_, folder);
  std::filesystem::rename(folder / gguf_file, staged_.path());
  return scale_error;
}

void Publication::add_projector(const Checkpoint& source) {
  if (traits_of(output_.format).is_gguf && !is_single_file(output_)) describe_projector(source).write(staged_.path());
}

std::vector<Runtime> Publication::runtimes(const Checkpoint& source, const GridOptions& grid) const {
  return runtimes_at(source, grid, output_, output_.path, staged_.path());
}

void Publication::add_record(const Checkpoint& source, const GridOptions& grid, const std::string& record) {
  check_watched_files();
  if (is_single_file(output_)) return;
  add_text(record_file, record);
  add_text(model_card_file, card_for(source, grid, output_, staged_.path(), record));
}

void Publication::add_text(std::string_view name, std::string_view text) {
  if (!is_single_file(output_)) write_file(staged_.path() / name, text);
}

void replace_file(const std::filesystem::path& file, const std::string& text) {
  StagedOutput staged(file, true, StagedOutput::Kind::file);
  write_file(staged.path(), text);
  staged.commit();
}

void amend_record(const std::filesystem::path& file, const std::function<void(Json&)>& change) {
  const FileLock lock(Descriptor(open(file.parent_path().c_str(), O_RDONLY | O_CLOEXEC)));
  lock.lock();
  Json record = read_json(file);
  const Json before = record;
  change(record);
  const std::filesystem::path card_file = file.parent_path() / model_card_file;
  const std::string card = exists(card_file) ? read_bytes(card_file, json_size_limit) : "";
  if (const std::string changed = card_with_measurements(card, before, record); changed != card)
    replace_file(card_file, changed);
  replace_file(file, json_document(record));
}

}  // namespace vqround
