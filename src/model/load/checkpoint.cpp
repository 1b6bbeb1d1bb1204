#include "model/load/checkpoint.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "model/gguf/model.h"
#include "model/load/mlx.h"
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

[[noreturn]] void refuse_missing(const std::filesystem::path& folder, const std::string& name) {
  refuse("the weights in {} lack {}, which config.json calls for: fetch the model again", quote(folder), quote(name));
}

/// The tensors of a checkpoint's files, which remembers those that the decoder has taken.
class StoredWeights {
 public:
  StoredWeights(const std::filesystem::path& folder, Naming naming)
      : folder_(folder), naming_(std::move(naming)), stored_(without_wrappers(read_weights(folder), naming_)) {}

  /// Whether mlx_lm saved this model with delta nets. It then has added the 1 of each norm's gain to its weight.
  bool has_mlx_convolutions() const {
    return std::ranges::any_of(stored_, [](const auto& entry) {
      const std::vector<int64_t>& shape = entry.second.shape;
      return entry.first.ends_with(".conv1d.weight") && shape.size() == 3 && shape[1] > 1 && shape[2] == 1;
    });
  }

  /// The same tensors, for a model that has other names.
  StoredWeights with_naming(Naming naming) const {
    StoredWeights other = *this;
    other.naming_ = std::move(naming);
    return other;
  }

  bool has(const TensorSpec& tensor) const { return stored_.contains(name_of(tensor)); }

  /// Throws InputError unless the tensor is there, as floats of the right shape.
  StoredTensor take(TensorSpec tensor) {
    if (const Stack own = mlx_stack(tensor); !own.name.empty() && stored_.contains(spelled(own.name)))
      tensor.storage.stack = own;
    const std::string stack = spelled(tensor.storage.stack.name);
    const bool is_stacked = !stack.empty() && stored_.contains(stack);
    const std::string name = is_stacked ? stack : name_of(tensor);
    const auto found = stored_.find(name);
    if (found == stored_.end()) refuse_missing(folder_, name);
    // MLX has a convolution's taps before its one channel, which leaves the bytes as they are.
    if (tensor.shape.size() == 3 && found->second.shape == std::vector{tensor.shape[0], tensor.shape[2], int64_t{1}})
      found->second.shape = stored_shape(tensor);
    check_shape(found->second, name, is_stacked ? stack_shape(tensor) : stored_shape(tensor));
    if (!is_float(found->second.type)) {
      refuse("{}: tensor {} holds integers: start from the float model", quote(found->second.file), quote(name));
    }
    taken_.insert(name);
    return is_stacked ? view_in_stack(found->second, tensor) : view_in(found->second, tensor);
  }

  /// All tensors whose names start with `prefix`, however the files spell that, under names that do.
  StoredTensors take_all(const std::string& prefix) {
    StoredTensors found;
    for (const std::string& spelling : naming_.spellings(prefix)) {
      for (auto next = stored_.lower_bound(spelling); next != stored_.end() && next->first.starts_with(spelling);
           ++next) {
        found[prefix + next->first.substr(spelling.size())] = next->second;
        taken_.insert(next->first);
      }
    }
    return found;
  }

  /// What has not been taken, without stale buffers.
  StoredTensors rest() const {
    StoredTensors left = stored_;
    std::erase_if(left, [&](const auto& entry) {
      const auto is_ending = [&](const std::string& ending) { return entry.first.ends_with(ending); };
      return taken_.contains(entry.first) || std::ranges::any_of(naming_.stale_buffers, is_ending);
    });
    // Some releases of transformers save a vision tower within the text model, where no loader looks for it.
    constexpr std::string_view misnested = "model.language_model.visual.";
    for (auto next = left.lower_bound(std::string(misnested));
         next != left.end() && next->first.starts_with(misnested);) {
      left.try_emplace("model.visual." + next->first.substr(misnested.size()), next->second);
      next = left.erase(next);
    }
    return left;
  }

 private:
  std::string name_of(const TensorSpec& tensor) const {
    return spelled(tensor.storage.name.empty() ? tensor.name : tensor.storage.name);
  }

  /// The name under which the files hold a tensor, or the `usual` one if they lack it.
  std::string spelled(const std::string& usual) const {
    const std::vector<std::string> names = naming_.spellings(usual);
    const auto found = std::ranges::find_if(names, [&](const std::string& name) { return stored_.contains(name); });
    return found != names.end() ? *found : names.front();
  }

  std::filesystem::path folder_;
  Naming naming_;
  StoredTensors stored_;
  std::set<std::string> taken_;
};

/// Takes the embedding, and unties the model if it has a stored head that differs from that.
StoredTensor take_embedding(ModelConfig& config, StoredWeights& weights) {
  const TensorSpec embedding = weight_tensor(config.embedding);
  if (!config.tied || !weights.has(weight_tensor(config.head))) return weights.take(embedding);
  const StoredTensor head = weights.take(weight_tensor(config.head));
  // Of two tied tensors, some writers keep the head and drop the embedding.
  StoredTensor table = weights.has(embedding) ? weights.take(embedding) : head;
  config.tied = std::ranges::equal(table.bytes, head.bytes);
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
  if (std::ranges::any_of(weights.rest(), is_draft_tensor, &StoredTensors::value_type::first)) return nullptr;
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
  checkpoint.json = std::make_shared<const Json>(read_json(file));
  const Json& json = *checkpoint.json;
  checkpoint.config = parse_config(json, quote(file));
  checkpoint.type = declared_type(json).value_or(DType::f16);
  checkpoint.is_quantized =
      (json.contains("quantization_config") && !json["quantization_config"].is_null()) || is_mlx_quantized(json);
  const Json& text = json.contains("text_config") ? json["text_config"] : json;
  if (checkpoint.config.draft_head && text.value("mtp_num_hidden_layers", Json()) == 1)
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
  StoredWeights weights(folder, config.naming);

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

  const StoredTensors surplus = weights.take_all(strfmt("{}{}.", config.naming.stored_blocks, config.block_count()));
  if (!surplus.empty()) {
    refuse("{} holds {}, but config.json gives {} layers: use the config that came with the weights",
           quote(surplus.begin()->second.file), quote(surplus.begin()->first), config.block_count());
  }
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
    for (const auto& [name, tensor] : *some) files.insert(tensor.file);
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

std::string model_class(const Checkpoint& checkpoint) {
  const Json classes = checkpoint.json->value("architectures", Json());
  return classes.is_array() && !classes.empty() && classes.front().is_string() ? classes.front().get<std::string>()
                                                                               : "";
}

}  // namespace vqround
