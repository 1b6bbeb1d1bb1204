#include "corpus/corpus.h"

#include <algorithm>
#include <fstream>

#include "base/errors.h"
#include "corpus/json_corpus.h"
#include "corpus/parquet_corpus.h"
#include "files/text_file.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// In lower case, and from before any ".gz".
std::string inner_extension(const std::filesystem::path& file) {
  const std::filesystem::path name = ascii_lower(file.filename().native());
  return name.extension() == ".gz" ? name.stem().extension() : name.extension();
}

bool has_parquet_signature(const std::filesystem::path& file) {
  std::string start(5, '\0');
  std::ifstream(file, std::ios::binary).read(start.data(), std::ssize(start));
  return start == "PAR1\x15";  // The magic, and the first byte of a page's header or of the footer.
}

/// At least `size` bytes, if there are as many.
std::string read_text_head(const std::filesystem::path& file, size_t size) {
  TextReader reader(file);
  std::string text;
  for (std::string chunk; text.size() < size && reader.read(chunk);) text += chunk;
  return text;
}

}  // namespace

CorpusFormat detect_format(const std::filesystem::path& file) {
  std::error_code ignored;
  if (std::filesystem::is_other(file, ignored)) {
    refuse("{} is a pipe or a device, and data is read more than once; save it to a file", quote(file));
  }
  if (has_parquet_signature(file)) return CorpusFormat::parquet;

  const std::string extension = inner_extension(file);
  if (extension == ".csv" || extension == ".tsv" || extension == ".arrow") {
    refuse("{} is a table in a format that is not read; save it as JSON Lines or Parquet", quote(file));
  }
  const std::string start = read_text_head(file, size_t{1} << 16);
  if (extension == ".json" || extension == ".jsonl" || extension == ".ndjson" || looks_like_json(start)) {
    return CorpusFormat::json;
  }
  return extension == ".parquet" ? CorpusFormat::parquet : CorpusFormat::text;
}

Corpus read_corpus(const std::filesystem::path& file, CorpusLimit limit) {
  Corpus corpus;
  size_t room = limit.bytes;
  const DocumentVisitor keep = [&](std::string_view document) {
    if (!is_valid_utf8(document)) {
      refuse("document {} of {} is not valid UTF-8; mend or remove it", corpus.documents.size() + 1, quote(file));
    }
    corpus.cut_short = room == 0 || document.size() > room;
    if (room > 0) corpus.documents.emplace_back(whole_characters(document, room));
    constexpr size_t bookkeeping = 32;
    room -= std::min(room, document.size() + bookkeeping);
    return !corpus.cut_short && corpus.documents.size() < limit.documents;
  };

  switch (detect_format(file)) {
    case CorpusFormat::text:
      keep(read_text_head(file, limit.bytes + 1));
      break;
    case CorpusFormat::json:
      corpus.column = read_json_documents(file, keep);
      break;
    case CorpusFormat::parquet:
      corpus.column = read_parquet_documents(file, keep);
      break;
  }
  return corpus;
}

}  // namespace vqround
