#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "tokenizer/tokenizer.h"

// In this file `data` is "wikitext2" or "c4", which are fetched from the Hub; "wikitext2=FILE" or "c4=FILE", which
// apply that set's protocol to a local file; or a file: text, JSON or JSON Lines, gzipped or not, or Parquet.

namespace vqround {

/// Runs of tokens, all of one length.
using Windows = std::vector<Tokens>;

/// `count` windows of `length` tokens in random order, each from a random place inside a document. They come from as
/// many documents as possible and do not overlap, so any part of the result is as fresh as any other. The same
/// documents and seed give the same windows, whatever the file's format.
///
/// Where long documents are too few, documents are joined, with a note. Where the whole text is too short, windows
/// overlap, with a warning. Too few tokens for one window are refused. Only the head of a large corpus is read.
Windows calibration_windows(std::string_view data, const Tokenizer& tokenizer, int64_t count, int64_t length,
                            uint64_t seed);

/// The GPTQ paper's protocol: the documents are joined and tokenized once, the first `max_tokens` are kept (0 keeps
/// all), and those are cut into whole windows of `length`. Documents are joined with two newlines, but for C4: its
/// first 1,100 documents are joined with a space and give at most 256 windows. Too few tokens for one are refused.
Windows evaluation_windows(std::string_view data, const Tokenizer& tokenizer, int64_t length, int64_t max_tokens);

/// Refuses `data` unless it is a known name, or a file with text whose first megabyte can be read. Needs no network.
void check_data(std::string_view data);

}  // namespace vqround
