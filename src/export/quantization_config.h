#pragma once

#include <filesystem>

#include "export/scheme.h"

namespace vqround {

/// Writes `source`'s config.json into `folder`, with a quantization_config that describes `scheme`, or with none if
/// that is dequantized. GPTQ also gets its quantize_config.json.
void write_configs(const Checkpoint& source, const Scheme& scheme, const std::filesystem::path& folder);

/// The scheme that the checkpoint's quantization_config describes.
/// Throws InputError, naming the key, if there is none or it asks for something that Scheme cannot express.
Scheme read_scheme(const Checkpoint& checkpoint);

}  // namespace vqround
