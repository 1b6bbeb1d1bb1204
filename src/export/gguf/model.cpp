#include "export/gguf/model.h"

#include <numeric>

#include "base/errors.h"
#include "export/conversion.h"
#include "export/gguf/blocks.h"
#include "export/gguf/carried.h"
#include "export/gguf/files.h"
#include "export/gguf/floats.h"
#include "export/gguf/identity.h"
#include "export/gguf/sampling.h"
#include "export/gguf/tokenizer.h"
#include "export/write_tensor.h"
#include "grid/rounded.h"

#include "model/nn/head_tiling.h"
#include "weights/file_image.h"
#include "weights/gguf_folder.h"

namespace vqround {
namespace {

/// The revision of ggml's block layouts.
constexpr uint32_t quantization_version = 2;

/// A weight with its columns in llama.cpp's order. One on llama.cpp's own types was rounded in that order.
Quantized with_gguf_columns(const Quantized& weight, const HeadTiling& tiling) {
  const Grid& grid = weight.grid;
  if (!tiling || grid.traits().is_ggml()) return weight;
  const int64_t inputs = weight.codes.size(1);
  // Groups are cut where a head ends.
  const int64_t size = std::gcd(inputs / grid.groups(), tiling.head_size);
  const auto moved = [&](const Tensor& part) {
    if (part.size(1) == 1) return part;
    return tiled(per_weight(part, inputs / size), 1, {tiling.key_heads, 0, tiling.head_size / size});
  };
  return {grid.map(moved), tiled(weight.codes, 1, tiling)};
}

GgufTensor block_tensor(const ModelLayers& layers, const Scheme& scheme, const MatrixSpec& layer) {
  const BlockType type = smallest_block_type(scheme, layer);
  const auto write = [=, &layers](FileWriter& file) {
    const Quantized stored = with_gguf_columns(convert(layers.get(layer), scheme), layer.gguf.tiled_columns);

    const int64_t step = keeps_rows(layer.gguf) ? ceil_div(int64_t{1} << 26, layer.inputs) : layer.outputs;
    for (int64_t first = 0; first < layer.outputs; first += step) {
      const auto ordered = [&](const Tensor& all) {
        return in_gguf_order(all.slice(0, first, first + step), layer.gguf);
      };
      const std::vector<uint8_t> blocks = encode_blocks(type, {stored.grid.map(ordered), ordered(stored.codes)});
      file.write(std::as_bytes(std::span(blocks)));
      release_pages();
    }
  };
  std::vector<int64_t> shape = {layer.outputs, layer.inputs};
  if (layer.expert()) shape.insert(shape.begin(), 1);  // The block's other experts will follow.
  return {layer.gguf.name + ".weight", type.id, shape, type.bytes_for(layer.weights()), write};
}

/// The scale of a whole matrix, which llama.cpp multiplies its product by. The block's other experts will follow.
GgufTensor matrix_scale_tensor(const ModelLayers& layers, const MatrixSpec& layer) {
  return {layer.gguf.name + ".scale", GgmlType::f32, {1}, sizeof(float), [=, &layers](FileWriter& file) {
            write_tensor(file, layers.without_codes(layer).grid.scale[0], DType::f32);
          }};
}

GgufTensor listed_tensor(const std::string& name, const std::vector<float>& values) {
  return {name, GgmlType::f32, {std::ssize(values)}, values.size() * sizeof(float), [=](FileWriter& file) {
            file.write(std::as_bytes(std::span(values)));
          }};
}

/// Adds `tensor` to the list; or its rows to the last tensor, if that has its name.
void add_tensor(std::vector<GgufTensor>& tensors, GgufTensor tensor) {
  if (tensors.empty() || tensors.back().name != tensor.name) {
    tensors.push_back(std::move(tensor));
    return;
  }
  GgufTensor& joined = tensors.back();
  if (joined.type != tensor.type)
    refuse("gguf holds {} as one tensor, but its parts have different types: give them one width", tensor.name);
  joined.shape[0] += tensor.shape[0];
  joined.bytes += tensor.bytes;
  joined.write = [first = std::move(joined.write), second = std::move(tensor.write)](FileWriter& file) {
    first(file);
    second(file);
  };
}

GgufKeys architecture_keys(const GgufSpec& spec) {
  // --force replaces only a file that has the second key near its start.
  GgufKeys keys = {{"general.architecture", spec.architecture}, {"general.quantized_by", std::string("vqround")}};
  for (const auto& [key, value] : spec.keys) keys.emplace_back(spec.architecture + "." + key, value);
  return keys;
}

enum class DraftPlace { nowhere, with_the_model, own_file };

DraftPlace draft_place(const Checkpoint& source, const Scheme& scheme) {
  if (!source.draft || !scheme.grid.draft_type) return DraftPlace::nowhere;
  return source.config.gguf.has_draft_file ? DraftPlace::own_file : DraftPlace::with_the_model;
}

/// To llama.cpp, a draft head is one more block.
GgufSpec with_draft_head(GgufSpec spec, int64_t blocks) {
  spec.set_size("block_count", blocks + 1);
  spec.set_size("nextn_predict_layers", 1);
  for (const auto& [key, value] : spec.draft_keys) spec.set(key, value);
  return spec;
}

GgufKeys model_keys(const Checkpoint& source, const Scheme& scheme, bool with_draft) {
  GgufSpec spec = source.config.gguf;
  std::ranges::move(tensor_keys(source), std::back_inserter(spec.keys));
  if (source.gguf) spec.keys.clear();
  GgufKeys keys = architecture_keys(with_draft ? with_draft_head(spec, source.config.block_count()) : spec);
  keys.emplace_back("general.file_type", gguf_file_type(scheme, quantized_layers(source.config, scheme.grid).front()));
  keys.emplace_back("general.quantization_version", quantization_version);
  if (source.gguf) {
    std::ranges::move(carried_keys(source.gguf->file.keys), std::back_inserter(keys));
    return keys;
  }
  std::ranges::move(identity_keys(source), std::back_inserter(keys));
  std::ranges::move(sampling_defaults(source.files()).keys, std::back_inserter(keys));
  return keys;
}

std::vector<GgufTensor> model_tensors(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme) {
  const ModelConfig& config = source.config;
  std::vector<GgufTensor> tensors;
  if (source.gguf) {
    tensors = carried_tensors(*source.gguf);
  } else {
    for (const auto& [name, values] : config.gguf.tensors) add_tensor(tensors, listed_tensor(name, values));
  }
  for (const TensorSpec& tensor : unquantized_tensors(config, scheme.grid)) {
    for (GgufTensor& part : unquantized_gguf_tensors(source, tensor, scheme.grid)) add_tensor(tensors, std::move(part));
  }
  for (const MatrixSpec& layer : quantized_matrices(config, scheme.grid))
    add_tensor(tensors, block_tensor(layers, scheme.of(layer), layer));
  for (const MatrixSpec& layer : quantized_layers(config, scheme.grid)) {
    if (!scheme.grid.of(layer.id).traits().has_matrix_scale()) continue;
    // Matrices that the file joins share their scale.
    const GgufTensor scale = matrix_scale_tensor(layers, layer);
    if (layer.expert() || tensors.back().name != scale.name) add_tensor(tensors, scale);
  }
  return tensors;
}

std::vector<GgufTensor> draft_tensors(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme) {
  const Scheme of_draft = {Format::gguf, draft_grid(source.draft->config, scheme.grid.draft_type.value())};
  return model_tensors(*source.draft, layers.draft ? *layers.draft : layers, of_draft);
}

/// What a draft head's own file repeats of the model. Its size does not depend on the types that a mix chooses.
std::vector<GgufTensor> repeated_tensors(const Checkpoint& source, const GridOptions& grid) {
  const ModelConfig& config = source.config;
  const std::set<std::string> modules = {config.embedding.name, config.head.name, config.final_norm.value().name};
  std::vector<GgufTensor> tensors;
  for (TensorSpec tensor : float_tensors(config)) {
    if (!modules.contains(tensor.name.substr(0, tensor.name.rfind('.')))) continue;
    tensor.gguf.takes_8_bits = tensor.shape.size() == 2;
    std::ranges::move(unquantized_gguf_tensors(source, tensor, grid), std::back_inserter(tensors));
  }
  return tensors;
}

struct FileContents {
  GgufKeys keys;
  std::vector<GgufTensor> tensors;
};

/// The model's file, and after it the draft head's if that has its own.
std::vector<FileContents> file_contents(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                                        bool with_tokenizer) {
  const DraftPlace place = draft_place(source, scheme);
  std::vector<FileContents> files = {
      {model_keys(source, scheme, place == DraftPlace::with_the_model), model_tensors(source, layers, scheme)}};
  if (place == DraftPlace::own_file)
    files.push_back({model_keys(source, scheme, true), repeated_tensors(source, scheme.grid)});
  if (place != DraftPlace::nowhere)
    std::ranges::move(draft_tensors(source, layers, scheme), std::back_inserter(files.back().tensors));
  if (!with_tokenizer || source.gguf) return files;
  const GgufKeys of_tokenizer = tokenizer_keys(source);
  for (FileContents& file : files) std::ranges::copy(of_tokenizer, std::back_inserter(file.keys));
  return files;
}

}  // namespace

DType gguf_float_type(DType type, const TensorSpec& tensor) {
  if (tensor.integers_below > 0) return DType::i32;
  // llama.cpp aborts on a norm or a bias of any other type.
  return tensor.shape.size() == 1 || tensor.gguf.is_fp32 || type == DType::f64 ? DType::f32 : type;
}

uint64_t gguf_model_bytes(const Checkpoint& source, const Scheme& scheme) {
  uint64_t bytes = 0;
  for (const auto& [keys, tensors] : file_contents(source, {}, scheme, source.files().has_tokenizer()))
    bytes += gguf_size(keys, tensors);
  return bytes;
}

void write_gguf_model(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme, const Output& output,
                      const std::filesystem::path& folder) {
  const std::vector<FileContents> files = file_contents(source, layers, scheme, true);
  const auto& [keys, tensors] = files.front();
  const GridOptions& grid = scheme.grid;
  const std::string type = !grid.mix_name.empty()            ? std::string(grid.mix_name)
                           : grid.traits().is_configurable() ? main_type_name(tensors)
                                                             : grid.label();
  const std::string name = strfmt("{}-{}.gguf", conventional_name(source), type);
  write_gguf_files(name, keys, tensors, output, folder);
  if (files.size() > 1) write_gguf(folder / (draft_file_prefix + name), files[1].keys, files[1].tensors);
}

}  // namespace vqround
