#pragma once

#include "export/formats.h"
#include "files/atomic.h"

namespace vqround {

/// An output, which appears whole at commit() or not at all.
class Publication {
 public:
  explicit Publication(const Output& output);

  /// Returns ExportResult::scale_error.
  double add_model(const Checkpoint& source, const ModelLayers& layers);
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

/// Replaces the record and the card of a published output, each in one step.
void update_record(const Checkpoint& source, const GridOptions& grid, const Output& output, const std::string& record);

}  // namespace vqround
