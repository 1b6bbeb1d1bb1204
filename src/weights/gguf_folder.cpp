#include "weights/gguf_folder.h"

#include <algorithm>

#include "base/strings.h"
#include "weights/gguf_split.h"

namespace vqround {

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
    const bool is_second_name = entry.is_symlink(ignored) && !read_symlink(file, ignored).has_parent_path() &&
                                is_gguf_file(read_symlink(file, ignored));
    if (!is_second_name) models.push_back(gguf_parts(file).front());
  }
  std::ranges::sort(models);
  models.erase(std::unique(models.begin(), models.end()), models.end());
  return models;
}

std::optional<std::filesystem::path> projector_in(const std::filesystem::path& folder) {
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    if (is_gguf_file(entry) && entry.path().filename().native().starts_with("mmproj-")) return entry.path();
  }
  return std::nullopt;
}

}  // namespace vqround
