#include <parquet/column_reader.h>
#include <parquet/exception.h>
#include <parquet/file_reader.h>
#include <parquet/metadata.h>

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/interrupt.h"
#include "corpus/rows.h"

namespace vqround {
namespace {

Json cell_value(const parquet::ByteArray& value) { return std::string_view(value); }
Json cell_value(int64_t value) { return value; }

/// Puts the leaf's values into `rows`, which grows as need be. Returns about how many bytes they take.
template <class Reader>
size_t read_leaf(parquet::ColumnReader& any, std::vector<Json>& rows, size_t room) {
  auto& leaf = static_cast<Reader&>(any);
  const bool is_list = leaf.descr()->max_repetition_level() > 0;
  std::vector<std::string> path = leaf.descr()->path()->ToDotVector();
  // Parquet wraps the elements of a list in two levels of its own.
  if (is_list)
    std::erase_if(path, [](const auto& name) { return name == "list" || name == "element" || name == "item"; });

  const size_t bookkeeping = 100 * path.size() + join(path).size();
  size_t used = 0;
  for (size_t count = 0; used <= room && leaf.HasNext();) {
    check_interrupt();
    int16_t definition = 0;
    int16_t repetition = 0;
    typename Reader::T value;
    int64_t values = 0;
    if (leaf.ReadBatch(1, &definition, &repetition, &value, &values) == 0)
      throw parquet::ParquetException("empty page");
    if (repetition == 0 || count == 0) ++count;
    if (count > rows.size()) rows.push_back(Json::object());
    used += bookkeeping;
    if (values == 0) continue;
    Json* place = &rows[count - 1];
    for (const std::string& name : path) place = &(*place)[name];
    const Json cell = cell_value(value);
    used += cell.is_string() ? cell.template get_ref<const std::string&>().size() : 0;
    is_list ? place->push_back(cell) : void(*place = cell);
  }
  return used;
}

}  // namespace

void read_parquet_rows(const std::filesystem::path& file, const RowVisitor& visit) try {
  const auto reader = parquet::ParquetFileReader::OpenFile(file.native(), /*memory_map=*/false);
  int64_t number = 0;
  for (int group = 0; group < reader->metadata()->num_row_groups(); ++group) {
    const auto columns = reader->RowGroup(group);
    std::vector<Json> rows;
    size_t used = 0;
    for (int i = 0; i < reader->metadata()->num_columns(); ++i) {
      const auto leaf = columns->Column(i);
      const size_t room = json_size_limit - used;
      if (leaf->type() == parquet::Type::BYTE_ARRAY) used += read_leaf<parquet::ByteArrayReader>(*leaf, rows, room);
      if (leaf->type() == parquet::Type::INT32) used += read_leaf<parquet::Int32Reader>(*leaf, rows, room);
      if (leaf->type() == parquet::Type::INT64) used += read_leaf<parquet::Int64Reader>(*leaf, rows, room);
      if (used > json_size_limit) {
        refuse("{} has a row group of more than {}: save it in smaller ones", quote(file),
               human_bytes(json_size_limit));
      }
    }
    for (const Json& row : rows) {
      if (!visit(row, strfmt("{}, row {}", quote(file), ++number))) return;
    }
  }
} catch (const parquet::ParquetException& error) {
  refuse("{} is not a readable Parquet file ({}); copy or download it again", quote(file), quote(error.what()));
} catch (const Json::type_error&) {
  refuse("{} has columns whose names clash; save it again", quote(file));
}

}  // namespace vqround
