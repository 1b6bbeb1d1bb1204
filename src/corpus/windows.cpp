#include "corpus/windows.h"

#include <algorithm>

#include "base/errors.h"
#include "base/log.h"
#include "corpus/corpus.h"
#include "corpus/data_source.h"
#include "corpus/sampling.h"

namespace vqround {
namespace {

using Protocol = DataSource::Protocol;

constexpr size_t smallest_calibration_head = 8'000'000;
constexpr size_t largest_head = 256'000'000;
/// More than ordinary text takes in any tokenizer.
constexpr size_t ample_bytes_per_token = 8;
/// Only a few in a hundred web pages are long enough for a window of 2,048 tokens.
constexpr size_t searched_bytes_per_token = 128;
constexpr int64_t most_calibration_tokens = int64_t{1} << 30;

constexpr size_t c4_evaluation_documents = 1100;
constexpr int64_t c4_evaluation_windows = 256;

size_t calibration_head_size(size_t tokens) {
  const size_t searched = std::clamp(searched_bytes_per_token * tokens, smallest_calibration_head, largest_head);
  return std::max(searched, ample_bytes_per_token * tokens);
}

void note_column(const Corpus& corpus, const std::filesystem::path& file) {
  if (!corpus.column) return;
  if (corpus.column->kind == Column::Kind::chat) {
    note("{} holds chats in {}: using the text of their turns, without a chat template", quote(file),
         quote(corpus.column->name));
  } else if (!is_text_column_name(corpus.column->name)) {
    note("{}: using the column {} as the text", quote(file), quote(corpus.column->name));
  }
}

[[noreturn]] void refuse_short_text(const std::filesystem::path& file, int64_t tokens, int64_t length) {
  refuse("{} holds {} tokens, and one window takes {}; use more text or a lower --seqlen", quote(file), tokens, length);
}

std::string evaluation_text(const Corpus& corpus, Protocol protocol) {
  if (protocol == Protocol::wikitext2) return join_wikitext_rows(corpus);
  return join(corpus.documents, protocol == Protocol::c4 ? " " : "\n\n");
}

/// The start of the whole text's tokens: `wanted` or more if there are as many. Reads ever longer heads to get them.
Tokens evaluation_tokens(const std::filesystem::path& file, Protocol protocol, const Tokenizer& tokenizer,
                         size_t wanted) {
  constexpr size_t margin = 4096;  // The last tokens of a head may differ from those of the whole text.
  CorpusLimit limit{std::min(ample_bytes_per_token * (std::min(wanted, largest_head) + margin), largest_head)};
  if (protocol == Protocol::c4) limit.documents = c4_evaluation_documents;
  for (;; limit.bytes = std::min(4 * limit.bytes, largest_head)) {
    const Corpus corpus = read_corpus(file, limit);
    const std::string text = evaluation_text(corpus, protocol);
    Tokens tokens = trim(text).empty() ? Tokens() : tokenizer.encode(text);
    const bool enough = !corpus.cut_short || (tokens.size() >= margin && tokens.size() - margin >= wanted);
    if (!enough && limit.bytes < largest_head) continue;
    if (!enough) warn("only the first {} of {} are evaluated", human_bytes(largest_head), quote(file));
    note_column(corpus, file);
    return tokens;
  }
}

}  // namespace

Windows calibration_windows(std::string_view data, const Tokenizer& tokenizer, int64_t count, int64_t length,
                            uint64_t seed) {
  if (count < 1 || length < 1 || count > most_calibration_tokens / length) {
    refuse("{} windows of {} tokens cannot be drawn; set --samples and --seqlen to give 1 to {} tokens", count, length,
           most_calibration_tokens);
  }
  const DataSource source = parse_data_source(data);
  const std::filesystem::path file = data_file(source, DataUse::calibration);
  const size_t head_size = calibration_head_size(count * length);
  Corpus corpus = read_corpus(file, {head_size});
  if (source.protocol == Protocol::wikitext2) corpus.documents = {join_wikitext_rows(corpus)};

  Sample sample = sample_windows(corpus.documents, tokenizer, count, length, seed);
  if (sample.windows.empty()) refuse_short_text(file, sample.text_tokens, length);
  note_column(corpus, file);
  if (corpus.cut_short) note("drawing windows from the first {} of text in {}", human_bytes(head_size), quote(file));
  if (sample.joined > 0) {
    note("{} has too few documents of {} tokens: {} of the {} windows come from joined documents", quote(file), length,
         sample.joined, count);
  }
  if (sample.text_tokens > 0) {
    warn("{} holds {} tokens, so {} windows of {} overlap; use more text or fewer --samples", quote(file),
         sample.text_tokens, count, length);
  }
  return std::move(sample.windows);
}

Windows evaluation_windows(std::string_view data, const Tokenizer& tokenizer, int64_t length, int64_t max_tokens) {
  if (length < 2) refuse("a window of {} tokens holds no prediction; set --seqlen to 2 or more", length);
  if (max_tokens != 0 && max_tokens < length) {
    refuse("--max-tokens {} is less than one window of {}; raise it or lower --seqlen", max_tokens, length);
  }
  const DataSource source = parse_data_source(data);
  const std::filesystem::path file = data_file(source, DataUse::evaluation);
  int64_t most_windows = (max_tokens == 0 ? INT64_MAX : max_tokens) / length;
  if (source.protocol == Protocol::c4) most_windows = std::min(most_windows, c4_evaluation_windows);

  const Tokens tokens = evaluation_tokens(file, source.protocol, tokenizer, most_windows * length);
  if (std::ssize(tokens) < length) refuse_short_text(file, std::ssize(tokens), length);
  Windows windows(std::min(most_windows, std::ssize(tokens) / length));
  for (int64_t i = 0; i < std::ssize(windows); ++i) {
    windows[i].assign(tokens.begin() + i * length, tokens.begin() + (i + 1) * length);
  }
  return windows;
}

void check_data(std::string_view data) {
  const DataSource source = parse_data_source(data);
  if (source.file.empty()) return;
  const Corpus head = read_corpus(source.file, {.bytes = 1'000'000});
  const auto is_blank = [](const std::string& document) { return trim(document).empty(); };
  if (!head.cut_short && std::ranges::all_of(head.documents, is_blank)) {
    refuse("{} is empty: it holds 0 tokens; give a file with text in it", quote(source.file));
  }
}

}  // namespace vqround
