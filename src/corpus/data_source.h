#pragma once

#include <filesystem>
#include <string_view>

#include "corpus/corpus.h"

namespace vqround {

/// What a user's DATA stands for.
struct DataSource {
  /// The rules by which the documents are put together.
  enum class Protocol { plain, wikitext2, c4 };

  Protocol protocol = Protocol::plain;
  std::filesystem::path file;  ///< Empty for a named set's own files on the Hub.
};

/// Takes "wikitext2", "c4", either with "=FILE", or a file. Refuses a file that does not exist.
DataSource parse_data_source(std::string_view data);

enum class DataUse { calibration, evaluation };

/// The source's file. For a named set that is its training split or the one that papers evaluate on, from the Hub.
std::filesystem::path data_file(const DataSource& source, DataUse use);

/// The rows of WikiText2 as one text: joined with two newlines, where a row keeps its own newline and a blank row is
/// empty. The rows of plain text are its lines.
std::string join_wikitext_rows(const Corpus& corpus);

}  // namespace vqround
