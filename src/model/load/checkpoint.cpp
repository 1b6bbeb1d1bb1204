#include "model/load/checkpoint.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "model/gguf/model.h"
#include "model/load/mlx.h"
#include "model/load/stored_weights.h"
#include "model/load/views.h"
#include "model/load/wrappers.h"
#include "model/spec/layout.h"
#include "weights/gguf_folder.h"
#include "weights/gguf_split.h"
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
  return json.contains("text_config") ? declared_type(json["text_config"]) : std::nullopt;
}

/// The type that FP8 and MXFP4 are decoded to: the config's, or else that of the largest tensor that is float.
DType decoded_type(const Json& json, const StoredTensors& stored) {
  const auto float_size = [](const auto& entry) { return is_float(entry.second.type) ? entry.second.bytes.size() : 0; };
  const auto largest = std::ranges::max_element(stored, {}, float_size);
  const bool tells = largest != stored.end() && float_size(*largest) > 0 && largest->second.type != DType::f64;
  return declared_type(json).value_or(tells ? largest->second.type : DType::f32);
}

StoredWeights open_weights(const Checkpoint& checkpoint) {
  StoredTensors stored = without_wrappers(read_weights(checkpoint.folder), checkpoint.config.naming);
  if (checkpoint.encoding) {
    const DType type = decoded_type(*checkpoint.json, stored);
    stored = with_encodings(std::move(stored), *checkpoint.encoding, type);
  }
  return {checkpoint.folder, checkpoint.config.naming, with_joined_shards(std::move(stored))};
}

/// Marks the matrices that are MXFP4. Before the weights are open, config.json tells.
void mark_mxfp4(Checkpoint& checkpoint) {
  if (!checkpoint.encoding) return;
  for (BlockSpec& block : checkpoint.config.blocks) {
    for (MatrixSpec& matrix : block.matrices) {
      const auto found = checkpoint.tensors.find(matrix.name + ".weight");
      matrix.is_mxfp4 = found == checkpoint.tensors.end()
                            ? checkpoint.encoding->has_mxfp4_experts && matrix.expert()
                            : found->second.encoding && found->second.encoding->is_mxfp4();
    }
  }
}

/// A block past the last one is a draft head if it has the matrix that starts one.
void check_no_further_block(const ModelConfig& config, StoredWeights& weights) {
  const std::string next = strfmt("{}{}.", config.naming.stored_blocks, config.block_count());
  if (weights.has({next + "eh_proj.weight", {}})) return;
  const StoredTensors surplus = weights.take_all(next);
  if (!surplus.empty()) {
    refuse("{} holds {}, but config.json gives {} layers: use the config that came with the weights",
           quote(surplus.begin()->second.file), quote(surplus.begin()->first), config.block_count());
  }
}

/// Takes the embedding, and unties the model if it has a stored head that differs from that.
StoredTensor take_embedding(ModelConfig& config, StoredWeights& weights) {
  const TensorSpec embedding = weight_tensor(config.embedding);
  if (!config.tied || !weights.has(weight_tensor(config.head))) return weights.take(embedding);
  const StoredTensor head = weights.take(weight_tensor(config.head));
  // Of two tied tensors, some writers keep the head and drop the embedding.
  StoredTensor table = weights.has(embedding) ? weights.take(embedding) : head;
  config.tied = table.is_plain() && std::ranges::equal(table.bytes, head.bytes);
  return table;
}

/// Classifiers and embedding models have a language model's head only if it is tied to the embedding.
void check_head(const Checkpoint& checkpoint, const StoredWeights& weights) {
  const TensorSpec head = weight_tensor(checkpoint.config.head);
  const std::string name = model_class(checkpoint);
  const bool writes_text =
      name.empty() || name.ends_with("LM") || name.ends_with("LMHeadModel") || name.ends_with("Generation");
  if (checkpoint.config.tied || weights.has(head) || writes_text) return;
  const StoredTensors others = weights.rest();
  const auto own_head = std::ranges::find_if(others, [](const auto& entry) { return is_task_head(entry.first); });
  refuse("{} holds a {}{} and no {}, but vqround works on a language model's predictions: give the language model",
         quote(checkpoint.folder), quote(name), own_head == others.end() ? "" : " with " + quote(own_head->first),
         quote(head.name));
}

/// The draft head of `model`, without its tensors.
Checkpoint draft_of(const Checkpoint& model) {
  return {model.folder, model.json, *model.config.draft_head, model.type, false, {}, {}};
}

/// Null unless `weights` hold exactly one draft head of the family's shape. Fine-tuning often drops it.
std::shared_ptr<const Checkpoint> open_draft_head(const Checkpoint& model, const StoredWeights& all) try {
  if (!model.config.draft_head) return nullptr;
  Checkpoint draft = draft_of(model);
  StoredWeights weights = all.with_naming(draft.config.naming);
  for (const TensorSpec& tensor : all_tensors(draft.config)) draft.tensors[tensor.name] = weights.take(tensor);
  for (const auto& [name, stored] : weights.rest()) {
    if (is_draft_tensor(model.config, name)) return nullptr;
  }
  return std::make_shared<const Checkpoint>(std::move(draft));
} catch (const InputError&) {
  return nullptr;  // Its tensors are then carried along, or named in a warning.
}

Checkpoint open_gguf(const std::filesystem::path& file) {
  Checkpoint checkpoint;
  checkpoint.folder = file;
  checkpoint.json = std::make_shared<const Json>(Json::object());
  checkpoint.gguf = std::make_shared<const GgufModel>(read_gguf_model(read_gguf(file)));
  checkpoint.config = checkpoint.gguf->config;
  checkpoint.is_quantized = true;
  return checkpoint;
}

}  // namespace

bool is_mlx_quantized(const Json& config) {
  return config.contains("quantization") && config["quantization"].is_object();
}

Checkpoint read_config(const std::filesystem::path& folder) {
  if (is_gguf_file(folder)) return open_gguf(folder);
  const std::filesystem::path file = folder / "config.json";
  if (!std::filesystem::exists(file)) {
    refuse("{} has no config.json: give the folder of a Hugging Face model", quote(folder));
  }
  Checkpoint checkpoint;
  checkpoint.folder = folder;
  Json stored = read_json(file);
  checkpoint.config = parse_config(stored, quote(file));
  // Mamba's limit can only be the usual one, which is infinite, and an output's JSON could not hold that.
  stored.erase("time_step_limit");
  add_modelopt_section(stored, folder);
  checkpoint.encoding = source_encoding(stored, quote(file));
  checkpoint.json = std::make_shared<const Json>(checkpoint.encoding ? decoded_config(stored) : std::move(stored));
  const Json& json = *checkpoint.json;
  checkpoint.type = declared_type(json).value_or(DType::f16);
  checkpoint.is_quantized = !quantization_section(json).is_null() || is_mlx_quantized(json);
  mark_mxfp4(checkpoint);
  const Json& text = json.value("text_config", Json()).is_object() ? json["text_config"] : json;
  const auto counts_one = [&](const char* key) { return text.value(key, Json()) == 1; };
  if (checkpoint.config.draft_head && (counts_one("mtp_num_hidden_layers") || counts_one("num_nextn_predict_layers")))
    checkpoint.draft = std::make_shared<const Checkpoint>(draft_of(checkpoint));
  return checkpoint;
}

Checkpoint open_checkpoint(const std::filesystem::path& folder) {
  Checkpoint checkpoint = read_config(folder);
  if (checkpoint.gguf) return checkpoint;
  if (is_mlx_quantized(*checkpoint.json)) {
    checkpoint.tensors = read_weights(folder);
    return checkpoint;
  }
  ModelConfig& config = checkpoint.config;
  StoredTensors& tensors = checkpoint.tensors;
  StoredWeights weights = open_weights(checkpoint);

  const StoredTensor& embedding = tensors[weight_tensor(config.embedding).name] = take_embedding(config, weights);
  check_head(checkpoint, weights);
  const bool has_whole_gains = weights.has_mlx_convolutions();
  checkpoint.type =
      declared_type(*checkpoint.json).value_or(embedding.type == DType::f64 ? DType::f32 : embedding.type);
  for (const TensorSpec& tensor : checkpoint.is_quantized ? float_tensors(config) : all_tensors(config)) {
    if (!tensors.contains(tensor.name)) tensors[tensor.name] = weights.take(tensor);
  }
  for (const MatrixSpec& matrix : all_matrices(config)) {
    if (checkpoint.is_quantized) tensors.merge(weights.take_all(matrix.name + "."));
  }
  if (has_whole_gains) remove_gain_offsets(config, tensors);
  mark_mxfp4(checkpoint);

  check_no_further_block(config, weights);
  checkpoint.passed_through = weights.rest();
  checkpoint.draft = has_whole_gains ? nullptr : open_draft_head(checkpoint, weights);
  for (const auto& [name, tensor] : checkpoint.passed_through) {
    if (tensor.shape.size() > 1 && !lies_in_decoder(config, name)) config.has_other_modules = true;
  }
  return checkpoint;
}

std::set<std::filesystem::path> weight_files_of(const Checkpoint& checkpoint) {
  std::set<std::filesystem::path> files;
  for (const StoredTensors* some : {&checkpoint.tensors, &checkpoint.passed_through}) {
    for (const auto& [name, tensor] : *some) {
      files.insert(tensor.file);
      if (tensor.encoding) files.insert(tensor.encoding->scales.file);
      for (const StoredTensor& shard : tensor.shards) files.insert(shard.file);
    }
  }
  for (const auto& [name, update] : checkpoint.updates) files.insert(update.down.file);
  if (checkpoint.gguf) std::ranges::move(gguf_parts(checkpoint.folder), std::inserter(files, files.end()));
  return files;
}

const StoredTensor& stored_tensor(const Checkpoint& checkpoint, const std::string& name,
                                  const std::vector<int64_t>& shape) {
  const auto found = checkpoint.tensors.find(name);
  if (found == checkpoint.tensors.end()) refuse_missing(checkpoint.folder, name);
  check_shape(found->second, name, shape);
  return found->second;
}

DType type_of(const Checkpoint& checkpoint, const std::string& name) {
  const auto stored = checkpoint.tensors.find(name);
  return stored == checkpoint.tensors.end() ? checkpoint.type : stored->second.type;
}

bool is_multimodal(const Checkpoint& checkpoint) {
  return checkpoint.json->contains("text_config") || checkpoint.config.family == "qwen2_5_vl";
}

std::string model_class(const Checkpoint& checkpoint) {
  const Json classes = checkpoint.json->value("architectures", Json());
  return classes.is_array() && !classes.empty() && classes.front().is_string() ? classes.front().get<std::string>()
                                                                               : "";
}

}  // namespace vqround
