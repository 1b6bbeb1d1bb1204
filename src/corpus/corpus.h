#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "corpus/documents.h"

namespace vqround {

enum class CorpusFormat { text, json, parquet };

/// Tells by the file's content, and by its extension in any case. Refuses a pipe, and tables such as CSV.
CorpusFormat detect_format(const std::filesystem::path& file);

/// How much of a file to read. Each document counts for a few bytes more than its text, so that memory stays bounded.
struct CorpusLimit {
  size_t bytes = 0;
  size_t documents = SIZE_MAX;
};

/// The head of a file of text.
struct Corpus {
  std::vector<std::string> documents;  ///< Valid UTF-8. Some may be blank.
  std::optional<Column> column;        ///< Where they came from; nothing for plain text, which is one document.
  bool cut_short = false;              ///< The limit on bytes left text unread, perhaps part of the last document.
};

/// Reads plain text, JSON or JSON Lines, in any form that TextReader takes, or Parquet. The same documents
/// give the same result in every format. What lies past the limit is not looked at.
Corpus read_corpus(const std::filesystem::path& file, CorpusLimit limit);

}  // namespace vqround
