#include "export/gguf/model.h"

#include "export/conversion.h"
#include "export/gguf/architecture.h"
#include "export/gguf/blocks.h"
#include "export/gguf/tokenizer.h"
#include "export/write_tensor.h"
#include "weights/file_image.h"

namespace vqround {
namespace {

/// The revision of ggml's block layouts.
constexpr uint32_t quantization_version = 2;

/// A matrix, or a bias, with its rows in llama.cpp's order.
Tensor in_gguf_order(const Tensor& rows, const GgufModule& module, int64_t head_size) {
  if (!module.interleaves_heads) return rows.contiguous();
  return rows.unflatten(0, {-1, 2, head_size / 2}).transpose(1, 2).flatten(0, 2).contiguous();
}

template <class T>
std::span<const T> elements(const Tensor& contiguous) {
  return {static_cast<const T*>(contiguous.const_data_ptr()), static_cast<size_t>(contiguous.numel())};
}

GgufTensor float_tensor(const StoredTensor& stored, const GgufModule& module, const std::string& suffix,
                        int64_t head_size) {
  const DType type = gguf_float_type(stored.type, stored.shape);
  const GgmlType id = type == DType::f32 ? GgmlType::f32 : type == DType::f16 ? GgmlType::f16 : GgmlType::bf16;
  return {module.name + suffix, id, stored.shape, tensor_bytes(type, stored.shape).value(),
          [=](FileWriter& file) { write_tensor(file, in_gguf_order(as_tensor(stored), module, head_size), type); }};
}

GgufTensor block_tensor(const ModelLayers& layers, const GgufModule& module, const Scheme& scheme,
                        const MatrixSpec& layer, int64_t head_size) {
  const BlockType type = smallest_block_type(scheme, layer);
  const auto write = [=, &layers](FileWriter& file) {
    const Quantized stored = convert(layers.get(layer), scheme);
    const Tensor codes = in_gguf_order(stored.codes, module, head_size);
    const Tensor zeros = in_gguf_order(stored.grid.zero.to(at::kByte), module, head_size);
    const Tensor scales = in_gguf_order(stored.grid.scale.to(at::kHalf), module, head_size);
    const std::vector<uint8_t> blocks =
        encode_blocks(type, elements<uint8_t>(codes), elements<uint8_t>(zeros), elements<uint16_t>(scales));
    file.write(std::as_bytes(std::span(blocks)));
    release_pages();
  };
  return {module.name + ".weight",
          type.id,
          {layer.outputs, layer.inputs},
          type.bytes_for(layer.outputs * layer.inputs),
          write};
}

GgufTensor rope_tensor(const std::vector<float>& divisors) {
  return {"rope_freqs.weight",
          GgmlType::f32,
          {std::ssize(divisors)},
          divisors.size() * sizeof(float),
          [=](FileWriter& file) { file.write(std::as_bytes(std::span(divisors))); }};
}

}  // namespace

DType gguf_float_type(DType type, const std::vector<int64_t>& shape) {
  // llama.cpp aborts on a norm or a bias of any other type.
  return shape.size() == 1 || type == DType::f64 ? DType::f32 : type;
}

void write_gguf_model(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                      const std::filesystem::path& file) {
  const ModelConfig& config = source.config;
  const std::vector<MatrixSpec> shapes = all_matrices(config);
  GgufKeys keys = architecture_keys(config);
  keys.emplace_back("general.file_type", smallest_block_type(scheme.of(shapes.front()), shapes.front()).file_type);
  keys.emplace_back("general.quantization_version", quantization_version);
  for (auto& key : tokenizer_keys(source)) keys.push_back(std::move(key));

  const std::map<std::string, GgufModule> modules = gguf_modules(config);
  std::vector<GgufTensor> tensors;
  if (const std::vector<float> divisors = rope_divisors(config); !divisors.empty()) {
    tensors.push_back(rope_tensor(divisors));
  }
  for (const auto& [name, shape] : float_tensors(config)) {
    const size_t dot = name.rfind('.');
    tensors.push_back(float_tensor(stored_tensor(source, name, shape), modules.at(name.substr(0, dot)),
                                   name.substr(dot), config.head_size));
  }
  for (const MatrixSpec& layer : shapes) {
    tensors.push_back(block_tensor(layers, modules.at(layer.name), scheme.of(layer), layer, config.head_size));
  }
  write_gguf(file, keys, tensors);
}

}  // namespace vqround
