#include "model/checkpoint.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "model/layout.h"
#include "weights/weights.h"

namespace vqround {
namespace {

std::optional<DType> declared_type(const Json& json) {
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (!json.contains(key)) continue;
    if (json[key] == "float32") return DType::f32;
    if (json[key] == "float16") return DType::f16;
    if (json[key] == "bfloat16") return DType::bf16;
  }
  return {};
}

std::string shape_text(const std::vector<int64_t>& shape) {
  std::vector<std::string> sizes;
  sizes.reserve(shape.size());
  for (const int64_t size : shape) sizes.push_back(std::to_string(size));
  return "[" + join(sizes) + "]";
}

/// Checkpoints saved from the bare decoder, as OPT's were, lack the "model." prefix.
StoredTensors with_model_prefix(StoredTensors tensors) {
  StoredTensors renamed;
  for (auto& [name, tensor] : tensors) {
    const bool is_full = name.starts_with("model.") || name.starts_with(head_module);
    renamed[is_full ? name : "model." + name] = std::move(tensor);
  }
  return renamed;
}

void settle_tied_head(Checkpoint& checkpoint, const std::string& embedding) {
  StoredTensors& tensors = checkpoint.tensors;
  const auto head = tensors.find(strfmt("{}.weight", head_module));
  if (!checkpoint.config.tied || head == tensors.end()) return;
  // Of two tied tensors, some writers keep the head and drop the embedding.
  const StoredTensor& table = tensors.try_emplace(embedding, head->second).first->second;
  checkpoint.config.tied = std::ranges::equal(table.bytes, head->second.bytes);
  if (checkpoint.config.tied) tensors.erase(head);
}

void check_float(const Checkpoint& checkpoint, const std::string& name, const std::vector<int64_t>& shape) {
  const StoredTensor& tensor = stored_tensor(checkpoint, name, shape);
  if (!is_float(tensor.type)) {
    refuse("{}: tensor {} holds integers: start from the float model", quote(tensor.file), quote(name));
  }
}

}  // namespace

Checkpoint read_config(const std::filesystem::path& folder) {
  const std::filesystem::path file = folder / "config.json";
  if (!std::filesystem::exists(file)) {
    refuse("{} has no config.json: give the folder of a Hugging Face model", quote(folder));
  }
  Checkpoint checkpoint;
  checkpoint.folder = folder;
  checkpoint.json = std::make_shared<const Json>(read_json(file));
  const Json& json = *checkpoint.json;
  checkpoint.config = parse_config(json, quote(file));
  checkpoint.type = declared_type(json).value_or(DType::f16);
  checkpoint.is_quantized = json.contains("quantization_config") && !json["quantization_config"].is_null();
  return checkpoint;
}

Checkpoint open_checkpoint(const std::filesystem::path& folder) {
  Checkpoint checkpoint = read_config(folder);
  const ModelConfig& config = checkpoint.config;
  checkpoint.tensors = with_model_prefix(read_weights(folder));
  const std::string embedding = module_name(config, config.names.embedding) + ".weight";
  settle_tied_head(checkpoint, embedding);

  for (const TensorShape& tensor : float_tensors(config)) check_float(checkpoint, tensor.name, tensor.shape);
  if (!checkpoint.is_quantized) {
    for (const MatrixSpec& layer : all_matrices(config)) {
      check_float(checkpoint, layer.name + ".weight", {layer.outputs, layer.inputs});
    }
  }
  const std::string surplus = module_name(config, config.blocks, "");
  const auto next = checkpoint.tensors.lower_bound(surplus);
  if (next != checkpoint.tensors.end() && next->first.starts_with(surplus)) {
    refuse("{} holds {}, but config.json gives {} layers: use the config that came with the weights",
           quote(next->second.file), quote(next->first), config.blocks);
  }

  const DType stored = checkpoint.tensors.at(embedding).type;
  checkpoint.type = declared_type(*checkpoint.json).value_or(stored == DType::f64 ? DType::f32 : stored);
  return checkpoint;
}

const StoredTensor& stored_tensor(const Checkpoint& checkpoint, const std::string& name,
                                  const std::vector<int64_t>& shape) {
  const auto found = checkpoint.tensors.find(name);
  if (found == checkpoint.tensors.end()) {
    refuse("the weights in {} lack {}, which config.json calls for: fetch the model again", quote(checkpoint.folder),
           quote(name));
  }
  if (found->second.shape != shape) {
    refuse("{}: tensor {} is {}, but config.json makes it {}: use the config that came with the weights",
           quote(found->second.file), quote(name), shape_text(found->second.shape), shape_text(shape));
  }
  return found->second;
}

}  // namespace vqround
