#pragma once

#include "model/decoder.h"
#include "text/windows.h"
#include "vqround/evaluate.h"

namespace vqround {

/// The decoder of a checkpoint that is float, or that vqround wrote.
Decoder load_any_decoder(const Checkpoint& checkpoint);

/// `seqlen`, or the model's limit, with a note, where that is lower.
int64_t window_length(const ModelConfig& config, int64_t seqlen);

/// `windows` as a tensor [B, T]. Throws InputError if the tokenizer gave an id that the model lacks.
Tensor checked_tokens(const Windows& windows, const ModelConfig& config);

/// Scores `model` on `windows` of `data`.
EvalResult measure(const Decoder& model, const Decoder* reference, const std::string& data, const Tensor& windows);

}  // namespace vqround
