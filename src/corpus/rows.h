#pragma once

#include <filesystem>
#include <functional>

#include "files/json.h"

namespace vqround {

/// Takes the next row, and where it is, to open a message. Returns whether it wants more.
using RowVisitor = std::function<bool(const Json&, const std::string&)>;

/// Visits the rows of a table: JSON or JSON Lines, in any form that TextReader takes, or Parquet.
void read_rows(const std::filesystem::path& file, const RowVisitor& visit);

/// Of a Parquet file, the columns of strings and whole numbers, and lists of them, are read. They may lie in structs.
void read_parquet_rows(const std::filesystem::path& file, const RowVisitor& visit);

}  // namespace vqround
