#pragma once

#include "model/decoder.h"

namespace vqround {

/// Windows with what the float model makes of them, on the host. The head's input stands in for the logits,
/// which would take V values a token.
struct Lessons {
  Tensor tokens;  ///< [B, T]
  Tensor hidden;  ///< [B, T, E]

  int64_t size() const { return tokens.size(0); }
  Lessons slice(int64_t begin, int64_t end) const { return {tokens.slice(0, begin, end), hidden.slice(0, begin, end)}; }
};

/// Runs `model`, which is on the host, over `windows` [B, T], with one block at a time on `device`.
Lessons teach(const Decoder& model, const Tensor& windows, Device device);

}  // namespace vqround
