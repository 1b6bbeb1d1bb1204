#pragma once

#include "model/decoder.h"
#include "text/windows.h"

namespace vqround {

/// The decoder of a checkpoint that is float, or that vqround wrote.
Decoder load_any_decoder(const Checkpoint& checkpoint);

/// `model` on `device`, with as many blocks resident as fit in `share` of its free memory.
Decoder fitted_to(const Decoder& model, const Checkpoint& checkpoint, Device device, double share);

/// `seqlen`, or the model's limit, with a note, where that is lower.
int64_t window_length(const ModelConfig& config, int64_t seqlen);

/// `windows` as a tensor [B, T]. Throws InputError if the tokenizer gave an id that the model lacks.
Tensor checked_tokens(const Windows& windows, const ModelConfig& config);

}  // namespace vqround
