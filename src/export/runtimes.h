#pragma once

#include "export/scheme.h"

namespace vqround {

/// `path` as one word of a POSIX shell that no program takes for an option.
std::string shell_word(const std::filesystem::path& path);

/// The runtimes that load `source` on `grid` from `output.path`, which for GGUF is the file. Those that keep the
/// weights at their width come first. tests/runtimes holds each claim about a CPU against the runtime itself.
std::vector<Runtime> runtimes(const Checkpoint& source, const GridOptions& grid, const Output& output);

}  // namespace vqround
