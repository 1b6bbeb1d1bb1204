#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace vqround {

/// A GGUF file cannot say how text is cut into words. It names one of the ways that are built into llama.cpp.
struct WordSplit {
  std::vector<std::string_view> names;  ///< Values of `tokenizer.ggml.pre`. vqround writes the first.
  std::vector<std::string_view>
      patterns;                ///< As the source tokenizers state them. Each cuts what those before have left.
  bool splits_digits = false;  ///< Each digit is isolated: before a single pattern, or after several.
  bool ignore_merges = false;  ///< A word that is itself a token is taken whole.
  bool add_bos = false;        ///< What holds if the file does not say.

  bool has_patterns(const std::vector<std::string>& given) const;
};

const std::vector<WordSplit>& word_splits();

/// Null if none has that name.
const WordSplit* find_word_split(std::string_view name);

}  // namespace vqround
