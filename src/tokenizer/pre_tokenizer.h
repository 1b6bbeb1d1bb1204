#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "tokenizer/regex.h"

namespace vqround {

/// Cuts a text at both ends of every match.
struct Split {
  Regex pattern;
  bool keeps_matches = true;
  bool keeps_gaps = true;
  bool joins_previous = false;  ///< A match stays at the end of the gap before it.
  bool of_digits = false;       ///< Stands for a `Digits` step.
};

/// GPT-2's pattern: contractions, and runs of letters, of digits or of other signs, each with its leading space.
Split gpt2_split();

/// Spells each word in the byte alphabet.
struct ByteLevel {
  bool add_prefix_space = false;  ///< Applies before `split`.
  std::optional<Split> split;
};

/// Spells a space as `marker`.
struct Metaspace {
  /// Which texts are given a leading marker if they have none: `first` is the start of the whole input.
  enum class Prefix { never, first, always };

  std::string marker;  ///< Not empty.
  Prefix prefix = Prefix::always;
  bool splits = true;  ///< Each marker starts a word.
};

/// Cuts text into the words that no merge may cross, and spells them as the vocabulary does.
struct PreTokenizer {
  std::vector<Split> splits;  ///< Each cuts the parts that the one before it left.
  std::variant<std::monostate, ByteLevel, Metaspace> spelling;
};

using TextVisitor = std::function<void(std::string_view)>;

/// Visits the words of `text` in order; none is empty. `starts_input` says that nothing precedes `text`.
void for_each_word(const PreTokenizer& pre_tokenizer, std::string_view text, bool starts_input,
                   const TextVisitor& visit);

}  // namespace vqround
