#pragma once

#include "export/formats.h"
#include "files/atomic.h"
#include "files/json.h"

namespace vqround {

/// An output, which appears whole at commit() or not at all.
class Publication {
 public:
  explicit Publication(const Output& output);

  /// Returns ExportResult::scale_error.
  double add_model(const Checkpoint& source, const ModelLayers& layers);
  /// Adds the vision projector, if the model has one and the output is a folder of GGUF files.
  void add_projector(const Checkpoint& source);
  /// The runtimes that will load the output. Call it, and add_record(), between add_model() and commit().
  std::vector<Runtime> runtimes(const Checkpoint& source, const GridOptions& grid) const;
  /// Adds vqround.json, and the model card that is made from it.
  void add_record(const Checkpoint& source, const GridOptions& grid, const std::string& record);
  /// A file beside the model. An output that is a single file has no place for it, and leaves it out.
  void add_text(std::string_view name, std::string_view text);

  void commit() { staged_.commit(); }

 private:
  Output output_;
  StagedOutput staged_;
};

/// Writes `file` in one step, whether or not it exists.
void replace_file(const std::filesystem::path& file, const std::string& text);

/// Applies `change` to the record in `file`, one process at a time. The table of measurements in the model card beside
/// it follows, unless the user has edited that.
void amend_record(const std::filesystem::path& file, const std::function<void(Json&)>& change);

}  // namespace vqround
