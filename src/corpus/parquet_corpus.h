#pragma once

#include <filesystem>

#include "corpus/documents.h"

namespace vqround {

/// Visits the documents of a Parquet file one page at a time, and returns the column that they came from: the one
/// that `choose_column` picks. Null rows are passed over. The text is as stored, and may not be valid UTF-8.
Column read_parquet_documents(const std::filesystem::path& file, const DocumentVisitor& visit);

}  // namespace vqround
