#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>

namespace vqround {

/// A fresh folder that is removed with its contents when the test ends.
class ScratchFolder {
 public:
  ScratchFolder();
  ~ScratchFolder();
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;

  const std::filesystem::path& path() const { return path_; }
  /// Writes `bytes` to `name` within the folder, making its parents, and returns the file's path.
  std::filesystem::path write(const std::filesystem::path& name, std::string_view bytes) const;

 private:
  std::filesystem::path path_;
};

std::filesystem::path source_folder();

/// Real data that is not in the repository: $VQROUND_TEST_DATA, or ../shared/data. Skip the test if it is absent.
std::filesystem::path outside_data();

/// The real models and tokenizers that scripts/setup --test takes from packages.
std::filesystem::path packaged_models();

/// The message of the InputError that `action` throws; "not refused" if it throws none.
std::string refusal(const std::function<void()>& action);

}  // namespace vqround
