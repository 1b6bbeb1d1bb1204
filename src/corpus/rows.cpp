#include "corpus/rows.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "corpus/corpus.h"
#include "corpus/json_records.h"

namespace vqround {

void read_rows(const std::filesystem::path& file, const RowVisitor& visit) {
  const CorpusFormat format = detect_format(file);
  if (format == CorpusFormat::parquet) return read_parquet_rows(file, visit);
  if (format == CorpusFormat::text) refuse("{} holds no rows: give JSON Lines, a JSON array or Parquet", quote(file));
  JsonRecords records(file);
  for (std::string record; records.next(record);) {
    if (!visit(parse_json(record, records.origin()), records.origin())) return;
  }
}

}  // namespace vqround
