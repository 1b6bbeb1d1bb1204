#include "pipeline/publish.h"

#include "files/file.h"
#include "plan/destination.h"
#include "weights/gguf_folder.h"

namespace vqround {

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

Output Publication::loaded_as() const {
  Output loaded = output_;
  if (output_.format == Format::gguf && !is_single_file(output_))
    loaded.path /= gguf_models_in(staged_.path()).at(0).filename();
  return loaded;
}

void Publication::add_text(std::string_view name, std::string_view text) {
  if (!is_single_file(output_)) write_file(staged_.path() / name, text);
}

void update_record(const Output& output, const std::string& record) {
  if (is_single_file(output)) return;
  StagedOutput staged(output.path / record_file, true, StagedOutput::Kind::file);
  write_file(staged.path(), record);
  staged.commit();
}

}  // namespace vqround
