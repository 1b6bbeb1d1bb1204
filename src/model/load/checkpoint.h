#pragma once

#include <set>

#include "model/load/encoded.h"
#include "model/spec/config.h"
#include "weights/model_folder.h"
#include "weights/stored_tensor.h"

namespace vqround {

struct GgufModel;

/// What LoRA makes of a matrix W [N, K]: W + scale × up × down. With DoRA, each row then gets the norm in `magnitude`.
struct LowRankUpdate {
  StoredTensor down;                      ///< [r, K]
  StoredTensor up;                        ///< [N, r]
  std::optional<StoredTensor> magnitude;  ///< [N]
  double scale = 1;
};

/// A Hugging Face model folder, or a GGUF file.
struct Checkpoint {
  std::filesystem::path folder;
  std::shared_ptr<const Json> json;  ///< config.json as it was read.
  ModelConfig config;
  /// The type that loaders run the model in: the config's, or else the embedding's. One of f32, f16 and bf16.
  DType type = DType::f32;
  /// The weights are integers, as vqround writes them or in a format that it does not read. FP8 and MXFP4 do not count.
  bool is_quantized = false;
  /// The decoder's tensors, mapped, under the names and in the shapes of its specs, however the files hold them.
  /// A quantized matrix has the tensors that its format gives it.
  StoredTensors tensors;
  /// What the files hold beside the decoder, such as a vision tower, under its stored names. Outputs carry it along.
  StoredTensors passed_through;
  /// For a GGUF file, this stands in for `json` and, until as_float_source(), for the tensors. `folder` is the file.
  std::shared_ptr<const GgufModel> gguf = nullptr;
  /// The folder of the adapter that was merged, if any. `updates` are what it does to the blocks' matrices, by their
  /// names in `tensors`, which stay as the files have them. Read such a matrix through model/load/merging.h.
  std::filesystem::path adapter = {};
  std::map<std::string, LowRankUpdate> updates = {};
  /// A copy of the tokenizer, the card and the other small files, which is read in place of the folders.
  std::optional<ModelFolder> kept_files = {};

  /// The draft head as a model of its own, if there is one. Its tensors are also among `passed_through`. Before the
  /// weights are opened, config.json tells.
  std::shared_ptr<const Checkpoint> draft = nullptr;

  /// If the weights are FP8 or MXFP4. `json` and `tensors` are then those of the float model that they decode to.
  std::optional<SourceEncoding> encoding = {};

  ModelFolder files() const { return kept_files.value_or(ModelFolder(folder, adapter)); }
};

/// Whether a config is that of a model in MLX's format. Its checkpoint has all tensors under MLX's names.
bool is_mlx_quantized(const Json& config);

/// Reads config.json alone, leaving the tensors empty. Of a GGUF file it reads the header, which is all there is to
/// check.
Checkpoint read_config(const std::filesystem::path& folder);

/// Maps the weights too, and checks that every float tensor is there with the shape that the config gives it.
/// A stored head that differs from the embedding unties the model, as it does in transformers.
Checkpoint open_checkpoint(const std::filesystem::path& folder);

/// The files that the model's and the adapter's tensors lie in.
std::set<std::filesystem::path> weight_files_of(const Checkpoint& checkpoint);

/// The tensor `name`. Throws InputError if it is missing or has another shape.
const StoredTensor& stored_tensor(const Checkpoint& checkpoint, const std::string& name,
                                  const std::vector<int64_t>& shape);

/// The type in which a tensor is stored; or the model's, if the weights have not been opened.
DType type_of(const Checkpoint& checkpoint, const std::string& name);

/// Whether the config describes a vision tower or the like beside the language model.
bool is_multimodal(const Checkpoint& checkpoint);

/// The class that the config names under `architectures`, such as LlamaForCausalLM; empty if it names none.
std::string model_class(const Checkpoint& checkpoint);

}  // namespace vqround
