#include "weights/gguf_folder.h"

#include <algorithm>

#include "base/strings.h"
#include "weights/gguf_split.h"

namespace vqround {
namespace {

/// A model's own name may start with the prefix too, so the rest of the name must be that of another file.
bool is_draft_file(const std::filesystem::path& file) {
  const std::string stem = file.stem().native();
  if (!is_gguf_file(file) || !stem.starts_with(draft_file_prefix)) return false;
  const std::string model = stem.substr(std::string_view(draft_file_prefix).size());
  std::error_code ignored;
  // On a file system without links, the model has only the name gguf_file.
  if (exists(file.parent_path() / gguf_file, ignored) && !equivalent(file, file.parent_path() / gguf_file, ignored))
    return true;
  return std::ranges::any_of(std::filesystem::directory_iterator(file.parent_path(), ignored),
                             [&](const auto& entry) { return entry.path().filename().native().starts_with(model); });
}

}  // namespace

bool has_gguf_extension(const std::filesystem::path& path) { return ascii_lower(path.extension().native()) == ".gguf"; }

bool is_gguf_file(const std::filesystem::path& path) {
  std::error_code unreadable;
  return has_gguf_extension(path) && !is_directory(path, unreadable);
}

std::vector<std::filesystem::path> gguf_models_in(const std::filesystem::path& folder) {
  std::vector<std::filesystem::path> models;
  std::error_code ignored;
  // The folder of one model has it under its conventional name too, and copying the folder makes that a second file.
  if (exists(folder / gguf_file, ignored) && exists(folder / "vqround.json", ignored)) return {folder / gguf_file};
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    const std::filesystem::path& file = entry.path();
    if (!is_gguf_file(file) || file.filename().native().find("mmproj") != std::string::npos) continue;
    if (is_draft_file(file)) continue;
    const bool is_second_name = entry.is_symlink(ignored) && !read_symlink(file, ignored).has_parent_path() &&
                                is_gguf_file(read_symlink(file, ignored));
    if (!is_second_name) models.push_back(gguf_parts(file).front());
  }
  std::ranges::sort(models);
  models.erase(std::unique(models.begin(), models.end()), models.end());
  return models;
}

std::optional<std::filesystem::path> draft_file_in(const std::filesystem::path& folder) {
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    if (is_draft_file(entry)) return entry.path();
  }
  return std::nullopt;
}

std::optional<std::filesystem::path> projector_in(const std::filesystem::path& folder) {
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    if (is_gguf_file(entry) && entry.path().filename().native().starts_with("mmproj-")) return entry.path();
  }
  return std::nullopt;
}

}  // namespace vqround
