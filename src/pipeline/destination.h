#pragma once

#include "vqround/export.h"

namespace vqround {

/// Every output folder holds the record of its run under this name.
constexpr std::string_view record_file = "vqround.json";

/// Whether the output is one GGUF file and not a folder, as a path that ends in .gguf asks.
bool is_single_file(const Output& output);

/// Throws InputError if `output` overlaps the model in `input`, cannot be written, or exists, unless it is
/// forced and vqround wrote it.
void check_output(const Output& output, const std::filesystem::path& input);

/// Throws InputError if `bytes` will not fit at `path`.
void check_disk(const std::filesystem::path& path, uint64_t bytes);

}  // namespace vqround
