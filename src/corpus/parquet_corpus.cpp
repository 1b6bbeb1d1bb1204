#include "corpus/parquet_corpus.h"

#include <parquet/column_reader.h>
#include <parquet/exception.h>
#include <parquet/file_reader.h>
#include <parquet/metadata.h>

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {
namespace {

/// Parquet stores each leaf of a nested column apart: a chat's words are a leaf such as messages.list.element.content.
Column describe_leaf(const parquet::ColumnDescriptor& leaf) {
  const std::vector<std::string> path = leaf.path()->ToDotVector();
  if (leaf.physical_type() == parquet::Type::BYTE_ARRAY) {
    const bool repeated = leaf.max_repetition_level() > 0;
    if (repeated && is_turn_text_name(path.back())) return {path.front(), Column::Kind::chat};
    const bool is_string = leaf.logical_type()->is_string() || is_text_column_name(path.front());
    if (path.size() == 1 && !repeated && is_string) return {path.front(), Column::Kind::text};
  }
  return {join(path, "."), Column::Kind::other};
}

/// Returns whether the visitor wants more.
bool visit_rows(parquet::ByteArrayReader& leaf, const std::filesystem::path& file, const DocumentVisitor& visit) {
  std::string document;
  bool has_document = false;
  while (leaf.HasNext()) {
    check_interrupt();
    int16_t definition = 0;
    int16_t repetition = 0;
    parquet::ByteArray value;
    int64_t values = 0;
    if (leaf.ReadBatch(1, &definition, &repetition, &value, &values) == 0)
      throw parquet::ParquetException("empty page");
    if (repetition == 0) {  // A new row starts.
      if (std::exchange(has_document, false) && !visit(document)) return false;
      document.clear();
    }
    if (values == 0) continue;
    if (document.size() + value.len > record_size_limit) {
      refuse("{} has a row longer than the limit of {}; split it", quote(file), human_bytes(record_size_limit));
    }
    append_turn(document, std::string_view(value));
    has_document = true;
  }
  return !has_document || visit(document);
}

}  // namespace

Column read_parquet_documents(const std::filesystem::path& file, const DocumentVisitor& visit) try {
  parquet::ReaderProperties properties;
  properties.enable_buffered_stream();  // Or a whole row group is read at once.
  const auto reader = parquet::ParquetFileReader::OpenFile(file.native(), /*memory_map=*/false, properties);
  const parquet::SchemaDescriptor& schema = *reader->metadata()->schema();

  std::vector<Column> leaves(schema.num_columns());
  for (int i = 0; i < schema.num_columns(); ++i) leaves[i] = describe_leaf(*schema.Column(i));
  const Column& chosen = choose_column(leaves, quote(file));

  for (int group = 0; group < reader->metadata()->num_row_groups(); ++group) {
    const auto rows = reader->RowGroup(group);
    const auto leaf = rows->Column(static_cast<int>(&chosen - leaves.data()));
    if (!visit_rows(static_cast<parquet::ByteArrayReader&>(*leaf), file, visit)) break;
  }
  return chosen;
} catch (const parquet::ParquetException& error) {
  refuse("{} is not a readable Parquet file ({}); copy or download it again", quote(file), quote(error.what()));
}

}  // namespace vqround
