#pragma once

#include "export/formats.h"
#include "recipe/settings.h"
#include "vqround/quantize.h"

// How much memory llama.cpp takes to run a file, with one sequence and its usual settings: a cache in fp16, flash
// attention, and batches of 512 tokens. tests/interop/test_fit.py holds that against what llama.cpp reports.

namespace vqround {

/// `size`, and the vision projector if `output` gets one.
uint64_t whole_size(const OutputSize& size, const Checkpoint& source, const Settings& settings, const Output& output);

/// The memory in which llama.cpp runs the request's output of `file_bytes`, at its context. Zero unless that is GGUF.
uint64_t runtime_memory(const QuantizeRequest& request, const Checkpoint& source, uint64_t file_bytes);

/// Gives the recipe the size that QuantizeRequest::fit leaves. Throws InputError, with the memory or the context that
/// would do, if no file is that small.
void settle_fit(QuantizeRequest& request, const Checkpoint& source);

}  // namespace vqround
