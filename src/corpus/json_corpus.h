#pragma once

#include <filesystem>
#include <string_view>

#include "corpus/documents.h"

namespace vqround {

/// Whether a text that starts with `start` is unmistakably JSON records and not prose.
bool looks_like_json(std::string_view start);

/// Visits the documents of a JSON or JSON Lines file, and returns the column that they came from.
///
/// A record is a string, or an object whose column is the one that `choose_column` picks in the first. That column
/// holds a string, a list of strings that are each a document, a chat, or null for no document. An object with
/// nothing to pick but one list of records, as in {"data": [...]}, stands for those. Refusals name the line.
Column read_json_documents(const std::filesystem::path& file, const DocumentVisitor& visit);

}  // namespace vqround
