#include "support/files.h"

#include <cstdlib>
#include <fstream>

#include "base/errors.h"

namespace vqround {

ScratchFolder::ScratchFolder() {
  std::string pattern = std::filesystem::temp_directory_path() / "vqround-test-XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) fail("cannot make {}", quote(pattern));
  path_ = pattern;
}

ScratchFolder::~ScratchFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

std::filesystem::path ScratchFolder::write(const std::filesystem::path& name, std::string_view bytes) const {
  std::filesystem::path file = path_ / name;
  std::filesystem::create_directories(file.parent_path());
  std::ofstream(file, std::ios::binary) << bytes;
  return file;
}

std::filesystem::path source_folder() { return VQROUND_SOURCE_DIR; }

std::filesystem::path packaged_models() { return std::filesystem::path(VQROUND_CACHE_DIR) / "models"; }

std::filesystem::path outside_data() {
  const char* chosen = std::getenv("VQROUND_TEST_DATA");
  return chosen != nullptr ? chosen : source_folder().parent_path() / "shared" / "data";
}

std::string refusal(const std::function<void()>& action) {
  try {
    action();
  } catch (const InputError& error) {
    return error.what();
  }
  return "not refused";
}

}  // namespace vqround
