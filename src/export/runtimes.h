#pragma once

#include "export/scheme.h"

namespace vqround {

/// The runtimes that load a model of `config` in `scheme` from `path`: a folder, or for GGUF the file.
/// tests/runtimes holds each claim against the runtime itself.
std::vector<Runtime> runtimes_for(const ModelConfig& config, const Scheme& scheme, const std::filesystem::path& path);

}  // namespace vqround
