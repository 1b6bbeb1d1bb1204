#include "corpus/sampling.h"

#include <algorithm>

#include "base/interrupt.h"
#include "base/random.h"

namespace vqround {
namespace {

constexpr std::string_view document_separator = "\n\n";

using Documents = std::vector<const Document*>;

/// The documents that were looked at, by whether they can fill a window.
struct SortedDocuments {
  std::vector<Tokens> long_ones;
  Documents short_ones;
  int64_t capacity = 0;  ///< How many windows the long ones hold without overlap.
};

/// Stops at `count` long documents, since each of those can then give one window.
SortedDocuments sort_by_length(const Documents& documents, const Tokenizer& tokenizer, int64_t count, int64_t length) {
  // Short texts need no tokenizing: each token takes a byte at least, but for BOS, EOS and a leading space.
  constexpr int64_t tokens_without_bytes = 3;
  SortedDocuments sorted;
  for (const Document* document : documents) {
    if (std::ssize(sorted.long_ones) == count) break;
    check_interrupt();
    const auto* text = std::get_if<std::string>(document);
    const bool is_short = text != nullptr && std::ssize(*text) + tokens_without_bytes < length;
    Tokens tokens = is_short ? Tokens() : joined_tokens({document}, "", tokenizer);
    if (std::ssize(tokens) < length) {
      sorted.short_ones.push_back(document);
    } else {
      sorted.capacity += std::ssize(tokens) / length;
      sorted.long_ones.push_back(std::move(tokens));
    }
  }
  return sorted;
}

/// Collects windows of one length from runs of tokens.
class WindowCutter {
 public:
  WindowCutter(int64_t length, Random& random) : length_(length), random_(random) {}

  /// `count` windows, which must fit side by side, with the spare tokens falling at random between them.
  void cut_apart(std::span<const int32_t> tokens, int64_t count) {
    std::vector<int64_t> spare_before(count);
    for (int64_t& spare : spare_before) spare = random_.below(std::ssize(tokens) - count * length_ + 1);
    std::ranges::sort(spare_before);
    for (int64_t i = 0; i < count; ++i) cut_at(tokens, spare_before[i] + i * length_);
  }

  /// `count` windows at even steps, which overlap as little as they can.
  void cut_overlapping(std::span<const int32_t> tokens, int64_t count) {
    const int64_t starts = std::ssize(tokens) - length_ + 1;
    const int64_t phase = random_.below(starts);
    for (int64_t i = 0; i < count; ++i) cut_at(tokens, (phase + i * starts) / count);
  }

  Windows take_shuffled() {
    random_.shuffle(windows_);
    return std::move(windows_);
  }

 private:
  void cut_at(std::span<const int32_t> tokens, int64_t start) {
    windows_.emplace_back(tokens.begin() + start, tokens.begin() + start + length_);
  }

  int64_t length_;
  Random& random_;
  Windows windows_;
};

/// How many of `count` windows each document gives: one each in turn, while it has room.
std::vector<int64_t> even_shares(const std::vector<Tokens>& documents, int64_t count, int64_t length) {
  std::vector<int64_t> shares(documents.size());
  while (count > 0) {
    for (size_t i = 0; i < documents.size() && count > 0; ++i) {
      if (shares[i] == std::ssize(documents[i]) / length) continue;
      ++shares[i];
      --count;
    }
  }
  return shares;
}

/// The short documents, and then the ends that whole windows leave of the long ones, until `wanted` tokens are there.
Tokens join_remainders(const SortedDocuments& sorted, const Tokenizer& tokenizer, int64_t length, int64_t wanted,
                       bool has_text) {
  // Chats and rows of ids mark their own ends.
  const Tokens separator = has_text ? tokenizer.encode_plain(document_separator) : Tokens();
  Tokens joined;
  const auto append = [&](std::span<const int32_t> tokens) {
    if (!joined.empty() && !tokens.empty()) joined.insert(joined.end(), separator.begin(), separator.end());
    joined.insert(joined.end(), tokens.begin(), tokens.end());
  };
  for (const Document* document : sorted.short_ones) {
    const auto* text = std::get_if<std::string>(document);
    if (std::ssize(joined) < wanted)
      append(text != nullptr ? tokenizer.encode_plain(*text) : std::get<Tokens>(*document));
  }
  for (const Tokens& tokens : sorted.long_ones) {
    if (std::ssize(joined) < wanted) append(std::span(tokens).last(tokens.size() % length));
  }
  return joined;
}

Sample sample_whole_text(const Documents& documents, const Tokenizer& tokenizer, int64_t count, int64_t length,
                         WindowCutter& cutter) {
  const Tokens all = joined_tokens(documents, document_separator, tokenizer);
  const int64_t joined = documents.size() > 1 ? count : 0;
  if (std::ssize(all) >= count * length) {
    cutter.cut_apart(all, count);
    return {cutter.take_shuffled(), joined};
  }
  if (std::ssize(all) >= length) cutter.cut_overlapping(all, count);
  return {cutter.take_shuffled(), joined, std::ssize(all)};
}

}  // namespace

Sample sample_windows(const std::vector<Document>& documents, const Tokenizer& tokenizer, int64_t count, int64_t length,
                      uint64_t seed) {
  Documents shuffled;
  for (const Document& document : documents) {
    if (!is_blank(document)) shuffled.push_back(&document);
  }
  if (shuffled.empty()) return {};
  Random random(seed, "calibration windows");
  random.shuffle(shuffled);
  const SortedDocuments sorted = sort_by_length(shuffled, tokenizer, count, length);

  WindowCutter cutter(length, random);
  if (sorted.capacity >= count) {
    const std::vector<int64_t> shares = even_shares(sorted.long_ones, count, length);
    for (size_t i = 0; i < shares.size(); ++i) cutter.cut_apart(sorted.long_ones[i], shares[i]);
    return {cutter.take_shuffled()};
  }

  const int64_t missing = count - sorted.capacity;
  const bool has_text =
      std::ranges::any_of(shuffled, [](const Document* one) { return std::holds_alternative<std::string>(*one); });
  const Tokens remainders = join_remainders(sorted, tokenizer, length, missing * length, has_text);
  if (std::ssize(remainders) < missing * length) return sample_whole_text(shuffled, tokenizer, count, length, cutter);
  for (const Tokens& tokens : sorted.long_ones) {
    const int64_t share = std::ssize(tokens) / length;
    cutter.cut_apart(std::span(tokens).first(share * length), share);
  }
  cutter.cut_apart(remainders, missing);
  return {cutter.take_shuffled(), missing};
}

}  // namespace vqround
