#pragma once

#include "mix/allocation.h"
#include "mix/named_mixes.h"
#include "model/spec/config.h"

namespace vqround {

/// What llama-quantize's file of that name spends on the blocks' matrices, the embedding, the head and any other table.
uint64_t named_mix_bytes(const ModelConfig& config, const NamedMix& mix);

/// Stands in for the costs where none are measured. Each matrix matters as much as its type in `mix` suggests, so a
/// budget of that mix's size gives about the same types.
Cost cost_by_rules(const ModelConfig& config, const std::optional<NamedMix>& mix);

/// The smallest type that llama-quantize gives any of the blocks' matrices in `mix`.
GridType least_type(const NamedMix& mix);

/// The small gates that stay float here, but that llama.cpp quantizes. named_mix_bytes() counts them.
std::vector<TensorSpec> quantized_gates(const ModelConfig& config);

}  // namespace vqround
