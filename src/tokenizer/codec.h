#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "tokenizer/vocabulary.h"

namespace vqround {

/// The part of a tokenizer that differs between file formats.
class Codec {
 public:
  virtual ~Codec() = default;

  /// Appends the ids of `text`, which is valid UTF-8. Adds no BOS or EOS.
  virtual void encode(std::string_view text, Tokens& ids) const = 0;
  /// The text that `tokens` spell, as valid UTF-8.
  virtual std::string decode(std::vector<std::string> tokens) const = 0;
};

/// What a reader of tokenizer files gives. Every id in it is in range.
struct TokenizerParts {
  Vocabulary vocabulary;
  std::unique_ptr<const Codec> codec;
};

}  // namespace vqround
