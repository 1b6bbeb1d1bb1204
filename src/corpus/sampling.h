#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "corpus/documents.h"
#include "corpus/windows.h"
#include "tokenizer/tokenizer.h"

namespace vqround {

struct Sample {
  Windows windows;          ///< Empty if the documents cannot fill one.
  int64_t joined = 0;       ///< How many of them were cut from documents joined together.
  int64_t text_tokens = 0;  ///< Set only if all of the text has too few tokens for windows that do not overlap.
};

/// Draws windows as `calibration_windows` describes, and tokenizes no more of `documents` than that takes.
Sample sample_windows(const std::vector<Document>& documents, const Tokenizer& tokenizer, int64_t count, int64_t length,
                      uint64_t seed);

}  // namespace vqround
