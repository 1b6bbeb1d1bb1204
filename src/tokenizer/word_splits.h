#pragma once

#include <string_view>
#include <vector>

namespace vqround {

/// A GGUF file cannot say how text is cut into words. It names one of the ways that are built into llama.cpp.
struct WordSplit {
  std::vector<std::string_view> names;  ///< Values of `tokenizer.ggml.pre`. vqround writes the first.
  std::string_view pattern;             ///< As the source tokenizers state it.
  bool splits_digits = false;           ///< Each digit is isolated first.
  bool ignore_merges = false;           ///< A word that is itself a token is taken whole.
  bool add_bos = false;                 ///< What holds if the file does not say.
};

const std::vector<WordSplit>& word_splits();

}  // namespace vqround
