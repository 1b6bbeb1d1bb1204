#pragma once

#include <string>

#include "tokenizer/bpe_codec.h"
#include "tokenizer/byte_spelling.h"
#include "tokenizer/tokenizer.h"

namespace vqround {

/// Each byte is a token whose id is its value, so that a test can count tokens and read windows.
inline Tokenizer byte_tokenizer() {
  BpePipeline pipeline;
  for (int byte = 0; byte < 256; ++byte) {
    pipeline.model.tokens.push_back(to_byte_alphabet(std::string(1, static_cast<char>(byte))));
  }
  pipeline.pre_tokenizer.spelling = ByteLevel{};
  pipeline.detokenizer = {ByteLevel{}};
  return Tokenizer(build_tokenizer(std::move(pipeline)));
}

}  // namespace vqround
