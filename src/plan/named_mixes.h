#pragma once

#include "model/config.h"
#include "quant/named_mixes.h"

namespace vqround {

/// What llama-quantize's file of that name spends on the blocks' matrices, the embedding, the head and any other table.
uint64_t named_mix_bytes(const ModelConfig& config, const NamedMix& mix);

/// The small gates that stay float here, but that llama.cpp quantizes. named_mix_bytes() counts them.
std::vector<TensorSpec> quantized_gates(const ModelConfig& config);

}  // namespace vqround
