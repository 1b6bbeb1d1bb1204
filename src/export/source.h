#pragma once

#include "export/format_traits.h"
#include "model/load/checkpoint.h"
#include "vqround/export.h"

// What becomes of all that a source holds beside the decoder. Every format passes through here.

namespace vqround {

/// Throws InputError, with the name of a tensor or a file, unless the output will use or carry all that a loader reads
/// of `source`. Only towers and draft heads may stay out of GGUF and MLX.
void check_source(const Checkpoint& source, Format format);

/// Tells the user which files stay behind, and what is changed on the way.
void remark_on_source(const Checkpoint& source, Format format);

/// Copies the source's files into an output folder. Code is copied like any other file, and never run.
void carry_files(const Checkpoint& source, Format format, const std::filesystem::path& folder);
/// At most what they take there.
uint64_t carried_bytes(const Checkpoint& source, Format format);

}  // namespace vqround
