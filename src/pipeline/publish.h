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
  /// The output with the path that a runtime will be given, which for GGUF is its first file. Call it between
  /// add_model() and commit().
  Output loaded_as() const;
  /// A file beside the model. An output that is a single file has no place for it, and leaves it out.
  void add_text(std::string_view name, std::string_view text);

  void commit() { staged_.commit(); }

 private:
  Output output_;
  StagedOutput staged_;
};

/// Replaces the record of a published output in one step.
void update_record(const Output& output, const std::string& record);

}  // namespace vqround
