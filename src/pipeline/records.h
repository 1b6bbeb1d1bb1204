#pragma once

#include "vqround/quantize.h"

namespace vqround {

/// The text of vqround.json.
std::string run_record(const QuantizeResult& result, const Output& output);

/// The record in `folder`, changed to describe its export to `output`. Throws InputError if vqround did not write
/// the folder, or a later version did.
std::string exported_record(const std::filesystem::path& folder, const Output& output, double bits_per_weight);

}  // namespace vqround
