#include "plan/models.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/log.h"
#include "calibration/split.h"
#include "device/discovery.h"
#include "estimate/buffers.h"
#include "estimate/memory_plan.h"
#include "export/formats.h"
#include "export/mlx/decoder.h"
#include "hub/model_card.h"
#include "model/gguf/decoder.h"
#include "model/load/merging.h"
#include "model/load/tensors.h"
#include "plan/locate.h"
#include "stages/parts/run_estimate.h"

namespace vqround {

namespace {

/// The one base model that the card of a quantized model names, if it does.
std::string float_model_of(const std::string& name) try {
  const std::vector<std::string> bases =
      read_model_card(locate_model({name, ""}, ModelFiles::small).model())["base_model"];
  return bases.size() == 1 ? bases.front() : "";
} catch (const InputError&) {
  return "";
}

}  // namespace

Checkpoint read_model_config(const ModelFolder& folder) {
  Checkpoint base = read_config(folder.model());
  return folder.adapter().empty() ? base : with_adapter(std::move(base), folder.adapter());
}

Checkpoint read_float_config(const std::string& name, const ModelFolder& folder) {
  Checkpoint checkpoint = read_model_config(folder);
  if (checkpoint.gguf) return as_float_source(std::move(checkpoint));
  if (!checkpoint.is_quantized) return checkpoint;
  const std::string original = float_model_of(name);
  refuse("model {} is quantized already, and not to FP8 or MXFP4: give the float model{}", quote(name),
         original.empty() ? "" : ", which its card names as " + quote(original));
}

Checkpoint open_model(const ModelFolder& folder) {
  if (folder.adapter().empty()) return open_checkpoint(folder.model());
  Checkpoint base = open_checkpoint(folder.model());
  const bool was_tied = base.config.tied;
  Checkpoint merged = with_adapter(std::move(base), folder.adapter());
  note("merging the adapter {} into {}{}", quote(folder.adapter()), quote(folder.model()),
       was_tied && !merged.config.tied ? "; it trained the head and the embedding apart, so they are no longer tied"
                                       : "");
  if (const auto config = folder.adapter() / "config.json"; folder.adapter() != folder.model() && exists(config))
    warn("{} is not read, as in peft: the model keeps the config of its base", quote(config));
  return merged;
}

Decoder load_any_decoder(const Checkpoint& checkpoint) {
  if (checkpoint.gguf && checkpoint.tensors.empty()) return load_gguf_decoder(*checkpoint.gguf);
  if (!checkpoint.is_quantized) return load_decoder(checkpoint);
  if (is_mlx_quantized(*checkpoint.json)) return load_mlx_decoder(checkpoint);
  const ModelLayers layers = read_layers(checkpoint);
  return load_decoder(checkpoint, [&](const MatrixSpec& layer) {
    return layers.grid.quantizes(layer.id) ? quantized_linear(layers.get(layer))
                                           : merged_linear(checkpoint, weight_tensor(layer).name);
  });
}

int64_t resident_blocks(const Use& use, const Checkpoint& checkpoint, double free_bytes) {
  // The plan of a run that samples one such sequence, and measures on the like.
  Settings settings;
  settings.init.compensate = true;
  settings.calibration.data = own_text;
  settings.calibration.samples = 1;
  settings.calibration.seqlen = use.tokens;
  const Hardware site = {.on_gpu = true, .measures = true, .limit = {.device = use.share * free_bytes}};
  const double room = MemoryPlan(estimate_run(checkpoint, settings, site)).of(use.stage).spare.near;

  const double weight = checkpoint.is_quantized ? 1.25 : element_size(checkpoint.type);
  int64_t count = 0;
  for (double taken = 0; const BlockSpec& block : checkpoint.config.blocks) {
    taken += weight * block.weights() + element_size(checkpoint.type) * constant_values(checkpoint.config, block);
    if (taken <= room) ++count;
  }
  return count;
}

Decoder load_for(const Use& use, const Checkpoint& checkpoint, Device device) {
  Decoder model = load_any_decoder(checkpoint);
  return device.is_cpu() ? model : model.to(device, resident_blocks(use, checkpoint, free_memory(device)));
}

}  // namespace vqround
