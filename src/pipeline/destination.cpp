#include "pipeline/destination.h"

#include <algorithm>

#include "base/errors.h"
#include "io/atomic.h"
#include "io/file.h"

namespace vqround {
namespace {

bool is_within(const std::filesystem::path& inner, const std::filesystem::path& outer) {
  std::error_code missing;
  for (auto path = std::filesystem::weakly_canonical(std::filesystem::absolute(inner), missing);;
       path = path.parent_path()) {
    if (std::filesystem::equivalent(path, outer, missing)) return true;
    if (!path.has_relative_path()) return false;
  }
}

bool was_written_here(const Output& output) {
  if (!is_single_file(output)) return std::filesystem::exists(output.path / record_file);
  // The metadata that names the writer comes first.
  const MappedFile file(output.path);
  const std::string_view start = as_text(file.bytes()).substr(0, 4096);
  return start.starts_with("GGUF") && start.find("vqround") != std::string_view::npos;
}

}  // namespace

bool is_single_file(const Output& output) { return ascii_lower(output.path.extension().string()) == ".gguf"; }

void check_output(const Output& output, const std::filesystem::path& input) {
  const bool is_file = is_single_file(output);
  if (is_file && output.format != Format::gguf)
    refuse("--out {} names a GGUF file: add --format gguf", quote(output.path));
  if (is_within(input, output.path))
    refuse("--out {} is, or holds, the input model: choose another", quote(output.path));
  std::error_code unreadable;
  const auto status = std::filesystem::status(output.path, unreadable);
  const bool is_taken =
      is_file ? std::filesystem::is_regular_file(status)
              : std::filesystem::is_directory(status) && !std::filesystem::is_empty(output.path, unreadable);
  if (is_taken && !was_written_here(output)) {
    refuse("--out {} exists and vqround did not write it, so even --force leaves it: choose another",
           quote(output.path));
  }
  if (is_taken && !output.force)
    refuse("--out {} exists: choose another, or replace it with --force", quote(output.path));
  check_destination(output.path, output.force, is_file ? StagedOutput::Kind::file : StagedOutput::Kind::folder);
}

void check_disk(const std::filesystem::path& path, uint64_t bytes) {
  const uint64_t free = free_disk(path);
  if (bytes > free) {
    refuse("--out {} needs {}, but its disk has {} free: make room or choose another", quote(path), human_bytes(bytes),
           human_bytes(free));
  }
}

}  // namespace vqround
