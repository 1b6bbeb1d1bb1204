#pragma once

#include "export/formats.h"

namespace vqround {

/// Writes the model, and beside it the text that `record` then gives, as one output that appears whole or not at all.
/// Returns ExportResult::scale_error.
double publish(const Checkpoint& source, const QuantizedLayers& layers, const Output& output,
               const std::function<std::string()>& record);

/// Replaces the record of a published output in one step.
void update_record(const Output& output, const std::string& record);

}  // namespace vqround
