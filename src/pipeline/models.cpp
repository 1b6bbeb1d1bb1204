#include "pipeline/models.h"

#include "base/errors.h"
#include "base/log.h"
#include "export/formats.h"
#include "model/stored.h"
#include "pipeline/device.h"

namespace vqround {

Decoder load_any_decoder(const Checkpoint& checkpoint) {
  if (!checkpoint.is_quantized) return load_decoder(checkpoint);
  const ModelLayers layers = read_layers(checkpoint);
  return load_decoder(checkpoint, [&](const LayerShape& layer) { return quantized_linear(layers.get(layer)); });
}

Decoder fitted_to(const Decoder& model, const Checkpoint& checkpoint, Device device, double share) {
  if (device.is_cpu()) return model;
  const ModelConfig& config = checkpoint.config;
  const double stored = element_size(checkpoint.type);
  double block = 0;
  for (const LayerShape& layer : block_layers(config, 0))
    block += (checkpoint.is_quantized ? 1.25 : stored) * layer.outputs * layer.inputs;
  constexpr double activations = 2e9;
  const double room =
      share * free_memory(device) - activations - 2 * stored * config.vocabulary * config.embedding - 2 * block;
  return model.to(device, static_cast<int64_t>(std::max(0.0, room / block)));
}

int64_t window_length(const ModelConfig& config, int64_t seqlen) {
  if (config.positions < 2) refuse("config.json allows windows of one token: mend max_position_embeddings");
  if (seqlen > config.positions) note("windows have {} tokens, the model's limit", config.positions);
  return std::min(seqlen, config.positions);
}

Tensor checked_tokens(const Windows& windows, const ModelConfig& config) {
  Tensor tokens = token_tensor(windows);
  const auto highest = tokens.max().item<int64_t>();
  if (highest >= config.vocabulary) {
    refuse("the tokenizer gives id {}, but the model has {} tokens: use the tokenizer that came with the weights",
           highest, config.vocabulary);
  }
  return tokens;
}

}  // namespace vqround
