#include "pipeline/models.h"

#include "base/errors.h"
#include "base/log.h"
#include "eval/perplexity.h"
#include "export/formats.h"
#include "model/stored.h"

namespace vqround {

Decoder load_any_decoder(const Checkpoint& checkpoint) {
  if (!checkpoint.is_quantized) return load_decoder(checkpoint);
  const QuantizedLayers layers = read_layers(checkpoint);
  return load_decoder(checkpoint, [&](const LayerShape& layer) { return quantized_linear(layers.at(layer.id)); });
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

EvalResult measure(const Decoder& model, const Decoder* reference, const std::string& data, const Tensor& windows) {
  const Scores scores = score_windows(model, reference, windows);
  if (std::isnan(scores.perplexity) || std::isnan(scores.kl.value_or(0))) {
    refuse("the logits on {} are not finite: check the weights for NaN or infinity", quote(data));
  }
  return {data, scores.perplexity, windows.numel(), windows.size(1), scores.kl, scores.top1};
}

}  // namespace vqround
