#include <gtest/gtest.h>

#include <fstream>
#include <map>

#include "support/files.h"

namespace vqround {
namespace {

/// The headers that `file` includes, each with its opening delimiter.
std::vector<std::string> includes_of(const std::filesystem::path& file) {
  const std::string directive = "#include ";
  std::vector<std::string> headers;
  std::ifstream lines(file);
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with(directive)) headers.push_back(line.substr(directive.size()));
  }
  return headers;
}

TEST(Layers, AFolderIncludesOnlyFoldersBelowIt) {
  const std::map<std::string, int> level = {{"vqround", 0}, {"base", 1},     {"kernels", 2},   {"io", 2},
                                            {"model", 3},   {"text", 3},     {"team", 3},      {"work", 4},
                                            {"quant", 5},   {"rounding", 6}, {"transform", 6}, {"tune", 7},
                                            {"eval", 7},    {"export", 7},   {"report", 7},    {"pipeline", 8}};
  const std::filesystem::path root = source_folder() / "src";
  int checked = 0;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(root)) {
    if (!entry.is_regular_file()) continue;
    const std::string own = *entry.path().lexically_relative(root).begin();
    for (const std::string& header : includes_of(entry.path())) {
      if (!header.starts_with('"')) continue;
      const std::string other = header.substr(1, header.find('/') - 1);
      ASSERT_TRUE(level.contains(own) && level.contains(other)) << entry.path() << " includes " << header;
      EXPECT_TRUE(other == own || level.at(other) < level.at(own)) << entry.path() << " includes " << header;
      ++checked;
    }
  }
  EXPECT_GT(checked, 0);
}

TEST(Layers, PublicHeadersNeedOnlyTheStandardLibrary) {
  for (const auto& entry : std::filesystem::directory_iterator(source_folder() / "include" / "vqround")) {
    for (const std::string& header : includes_of(entry.path())) {
      const bool standard = header.find_first_of("./") == std::string::npos;
      EXPECT_TRUE(standard || header.starts_with("\"vqround/")) << entry.path() << " includes " << header;
    }
  }
}

}  // namespace
}  // namespace vqround
