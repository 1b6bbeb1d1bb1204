#include "export/gguf/model.h"

#include <numeric>

#include "base/errors.h"
#include "export/conversion.h"
#include "export/gguf/blocks.h"
#include "export/gguf/carried.h"
#include "export/gguf/files.h"
#include "export/gguf/identity.h"
#include "export/gguf/sampling.h"
#include "export/gguf/tokenizer.h"
#include "export/write_tensor.h"
#include "grid/rounded.h"
#include "model/load/merging.h"
#include "model/nn/head_tiling.h"
#include "weights/file_image.h"

namespace vqround {
namespace {

/// The revision of ggml's block layouts.
constexpr uint32_t quantization_version = 2;

/// A matrix, or a bias, with the rows that llama.cpp takes, in its order.
Tensor in_gguf_order(const Tensor& all_rows, const GgufPlace& place) {
  const Tensor rows = tiled(all_rows.slice(0, place.skipped_rows), 0, place.tiled_rows);
  if (place.interleaved_head == 0) return rows.contiguous();
  return rows.unflatten(0, {-1, 2, place.interleaved_head / 2}).transpose(1, 2).flatten(0, 2).contiguous();
}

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

GgufTensor float_tensor(const Checkpoint& source, const TensorSpec& tensor) {
  const GgufPlace& place = tensor.gguf;
  const DType type = gguf_float_type(type_of(source, tensor.name), tensor);
  const GgmlType id = type == DType::f32 ? GgmlType::f32 : type == DType::f16 ? GgmlType::f16 : GgmlType::bf16;
  const std::vector<int64_t> shape = gguf_shape(tensor);
  const auto write = [=, &source](FileWriter& file) {
    stored_tensor(source, tensor.name, tensor.shape);  // Refuses one that is missing or has a wrong shape.
    Tensor values = in_gguf_order(tiled(merged_tensor(source, tensor.name), 1, place.tiled_columns), place);
    if (place.is_exponential) values = values.to(at::kFloat).exp();
    const bool is_plain = place.offset == 0 && place.factor == 1;
    write_tensor(file, is_plain ? values : (values.to(at::kFloat) + place.offset) * place.factor, type);
  };
  return {place.name, id, shape, tensor_bytes(type, shape).value(), write};
}

GgufTensor block_tensor(const ModelLayers& layers, const Scheme& scheme, const MatrixSpec& layer) {
  const BlockType type = smallest_block_type(scheme, layer);
  const auto write = [=, &layers](FileWriter& file) {
    const Quantized stored = with_gguf_columns(convert(layers.get(layer), scheme), layer.gguf.tiled_columns);
    const auto ordered = [&](const Tensor& rows) { return in_gguf_order(rows, layer.gguf); };
    const std::vector<uint8_t> blocks = encode_blocks(type, {stored.grid.map(ordered), ordered(stored.codes)});
    file.write(std::as_bytes(std::span(blocks)));
    release_pages();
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

bool has_draft_head(const Checkpoint& source, const Scheme& scheme) { return source.draft && scheme.grid.draft_type; }

/// To llama.cpp, a draft head is one more block, with attention.
GgufSpec with_draft_head(GgufSpec spec, int64_t blocks) {
  spec.set_size("block_count", blocks + 1);
  spec.set_size("nextn_predict_layers", 1);
  for (auto& [key, value] : spec.keys) {
    if (key == "attention.recurrent_layers") std::get<std::vector<bool>>(value).push_back(false);
  }
  return spec;
}

GgufKeys model_keys(const Checkpoint& source, const Scheme& scheme, bool with_tokenizer) {
  const GgufSpec& spec = source.config.gguf;
  GgufKeys keys =
      architecture_keys(source.gguf                      ? GgufSpec{spec.architecture, {}, {}, {}, {}, {}}
                        : has_draft_head(source, scheme) ? with_draft_head(spec, source.config.block_count())
                                                         : spec);
  keys.emplace_back("general.file_type", gguf_file_type(scheme, quantized_layers(source.config, scheme.grid).front()));
  keys.emplace_back("general.quantization_version", quantization_version);
  if (source.gguf) {
    std::ranges::move(carried_keys(source.gguf->file.keys), std::back_inserter(keys));
    return keys;
  }
  std::ranges::move(identity_keys(source), std::back_inserter(keys));
  std::ranges::move(sampling_defaults(source.files()).keys, std::back_inserter(keys));
  if (with_tokenizer) std::ranges::move(tokenizer_keys(source), std::back_inserter(keys));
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
  for (const TensorSpec& tensor : unquantized_tensors(config, scheme.grid))
    add_tensor(tensors, float_tensor(source, tensor));
  for (const MatrixSpec& layer : quantized_matrices(config, scheme.grid))
    add_tensor(tensors, block_tensor(layers, scheme.of(layer), layer));
  for (const MatrixSpec& layer : quantized_layers(config, scheme.grid)) {
    if (!scheme.grid.of(layer.id).traits().has_matrix_scale()) continue;
    // Matrices that the file joins share their scale.
    const GgufTensor scale = matrix_scale_tensor(layers, layer);
    if (layer.expert() || tensors.back().name != scale.name) add_tensor(tensors, scale);
  }
  if (has_draft_head(source, scheme)) {
    const Scheme of_draft = {Format::gguf, draft_grid(source.draft->config, *scheme.grid.draft_type)};
    std::ranges::move(model_tensors(*source.draft, layers.draft ? *layers.draft : layers, of_draft),
                      std::back_inserter(tensors));
  }
  return tensors;
}

}  // namespace

DType gguf_float_type(DType type, const TensorSpec& tensor) {
  // llama.cpp aborts on a norm or a bias of any other type.
  return tensor.shape.size() == 1 || tensor.gguf.is_fp32 || type == DType::f64 ? DType::f32 : type;
}

uint64_t gguf_model_bytes(const Checkpoint& source, const Scheme& scheme) {
  return gguf_size(model_keys(source, scheme, source.files().has_tokenizer()), model_tensors(source, {}, scheme));
}

void write_gguf_model(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme, const Output& output,
                      const std::filesystem::path& folder) {
  const std::vector<GgufTensor> tensors = model_tensors(source, layers, scheme);
  const GridOptions& grid = scheme.grid;
  const std::string type = !grid.mix_name.empty()            ? std::string(grid.mix_name)
                           : grid.traits().is_configurable() ? main_type_name(tensors)
                                                             : grid.label();
  write_gguf_files(strfmt("{}-{}.gguf", conventional_name(source), type), model_keys(source, scheme, true), tensors,
                   output, folder);
}

}  // namespace vqround
