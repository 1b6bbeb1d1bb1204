#include "pipeline/publish.h"

#include "io/atomic.h"
#include "io/file.h"
#include "pipeline/destination.h"

namespace vqround {

double publish(const Checkpoint& source, const QuantizedLayers& layers, const Output& output,
               const std::function<std::string()>& record) {
  const bool is_file = is_single_file(output);
  StagedOutput staged(output.path, output.force, is_file ? StagedOutput::Kind::file : StagedOutput::Kind::folder);
  const std::filesystem::path folder = is_file ? staged.path().parent_path() : staged.path();
  const double scale_error = write_model(source, layers, output, folder);
  if (is_file) {
    std::filesystem::rename(folder / gguf_file, staged.path());
  } else {
    write_file(folder / record_file, record());
  }
  staged.commit();
  return scale_error;
}

void update_record(const Output& output, const std::string& record) {
  if (is_single_file(output)) return;
  StagedOutput staged(output.path / record_file, true, StagedOutput::Kind::file);
  write_file(staged.path(), record);
  staged.commit();
}

}  // namespace vqround
