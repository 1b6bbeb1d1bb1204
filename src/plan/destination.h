#pragma once

#include "report/run_files.h"
#include "vqround/quantize.h"

namespace vqround {

/// The folder within a work directory that holds its files, named after the version of their format.
constexpr std::string_view work_format = "vqround-v1";

/// The output of a request that names none. It shows the settings that sweeps vary, and ends in a hash of all of them.
std::filesystem::path output_name(const QuantizeRequest& request);

/// The work directory of a request that names none: beside the output, so the runs of a sweep share it.
std::filesystem::path usual_work_dir(const std::filesystem::path& out);

/// Whether the output is one GGUF file and not a folder, as a path that ends in .gguf asks.
bool is_single_file(const Output& output);

/// Throws InputError if `output` overlaps the model in `input`, cannot be written, or exists, unless it is
/// forced and vqround wrote it.
void check_output(const Output& output, const std::filesystem::path& input);

/// Throws InputError if `work_dir` cannot be written, or lies within `out`.
void check_work_dir(const std::filesystem::path& work_dir, const std::filesystem::path& out);

/// The size of all files in and below `folder`, which need not exist.
uint64_t folder_bytes(const std::filesystem::path& folder);

/// Throws InputError unless the plan's output fits, and its work files, of which `stored` bytes are there already.
void check_disk(const Plan& plan, uint64_t stored);

/// Throws InputError if `bytes` will not fit at `path`.
void check_disk(const std::filesystem::path& path, uint64_t bytes);

}  // namespace vqround
