#include "export/gguf/floats.h"

#include "export/gguf/blocks.h"
#include "export/gguf/model.h"
#include "export/write_tensor.h"
#include "grid/fit.h"
#include "grid/rounded.h"
#include "model/gguf/places.h"
#include "model/load/decoding.h"
#include "model/load/merging.h"
#include "model/nn/head_tiling.h"
#include "weights/file_image.h"

namespace vqround {
namespace {

GgmlType ggml_type_of(DType type) {
  static const std::map<DType, GgmlType> types = {{DType::f32, GgmlType::f32},
                                                  {DType::f16, GgmlType::f16},
                                                  {DType::bf16, GgmlType::bf16},
                                                  {DType::i32, GgmlType::i32}};
  return types.at(type);
}

Tensor placed_values(const Checkpoint& source, const TensorSpec& tensor) {
  const GgufPlace& place = tensor.gguf;
  stored_tensor(source, tensor.name, tensor.shape);  // Refuses one that is missing or has a wrong shape.
  Tensor values = in_gguf_order(tiled(merged_tensor(source, tensor.name), 1, place.tiled_columns), place);
  if (place.is_exponential) values = values.to(at::kFloat).exp();
  return place.offset == 0 && place.factor == 1 ? values : (values.to(at::kFloat) + place.offset) * place.factor;
}

GgufTensor in_8_bits(const std::string& name, const std::vector<int64_t>& shape,
                     const std::function<Tensor()>& values) {
  const BlockType type = block_type(GridType::q8_0);
  const auto write = [=](FileWriter& file) {
    const GridOptions grid = GridOptions{.type = GridType::q8_0}.of({});
    visit_rows(*float_linear(values().flatten(0, -2)), at::kFloat, [&](const Tensor& rows) {
      const Quantized rounded = harden(round_nearest(rows, fit_grid(rows, rows.new_ones({rows.size(1)}), grid, {})));
      const std::vector<uint8_t> blocks = encode_blocks(type, rounded);
      file.write(std::as_bytes(std::span(blocks)));
    });
  };
  return {name, type.id, shape, type.bytes_for(c10::multiply_integers(shape)), write};
}

}  // namespace

std::vector<GgufTensor> unquantized_gguf_tensors(const Checkpoint& source, const TensorSpec& tensor,
                                                 const GridOptions& grid) {
  const GgufPlace& place = tensor.gguf;
  if (place.is_key) return {};
  const DType type = gguf_float_type(type_of(source, tensor.name), tensor);
  const auto make = [&](const std::string& name, const std::vector<int64_t>& shape,
                        const std::function<Tensor()>& values) -> GgufTensor {
    if (place.takes_8_bits && grid.quantizes(embedding_id) && shape.back() % traits_of(GridType::q8_0).block_size == 0)
      return in_8_bits(name, shape, values);
    return {name, ggml_type_of(type), shape, tensor_bytes(type, shape).value(),
            [=](FileWriter& file) { write_tensor(file, values(), type); }};
  };
  if (place.split) {
    const auto half = [&](size_t which) {
      return [=, &source] { return split_in_two(placed_values(source, tensor), tensor.gguf.split)[which]; };
    };
    const auto [first, second] = split_shapes(tensor);
    return {make(place.name, first, half(0)), make(place.split.second_name, second, half(1))};
  }
  std::vector<int64_t> shape = place.shape.empty() ? gguf_shape(tensor) : place.shape;
  if (tensor.storage.stack.count > 0) shape.insert(shape.begin(), 1);  // The block's other experts will follow.
  GgufTensor whole = make(place.name, shape, [=, &source] { return placed_values(source, tensor); });
  if (const auto found = source.tensors.find(tensor.name);
      found != source.tensors.end() && !found->second.shards.empty()) {
    whole.write = [&stored = found->second, type](FileWriter& file) {
      visit_rows(*stored_linear(stored), scalar_type(type),
                 [&](const Tensor& rows) { write_tensor(file, rows, type); });
    };
  }
  return {whole};
}

GgufKeys tensor_keys(const Checkpoint& source) {
  GgufKeys keys;
  for (const BlockSpec& block : source.config.blocks) {
    for (const auto& [tensor, dim, first, count] : block.constants) {
      if (!tensor.gguf.is_key) continue;
      const Tensor values = source.tensors.contains(tensor.name) ? merged_tensor(source, tensor.name).to(at::kLong)
                                                                 : at::zeros(tensor.shape, at::kLong);
      const auto* start = values.const_data_ptr<int64_t>();
      keys.emplace_back(tensor.gguf.name, std::vector<uint64_t>(start, start + values.numel()));
    }
  }
  return keys;
}

Tensor in_gguf_order(const Tensor& all_rows, const GgufPlace& place) {
  const Tensor rows = tiled(all_rows.slice(0, place.skipped_rows), 0, place.tiled_rows);
  if (place.interleaved_head == 0) return rows.contiguous();
  return rows.unflatten(0, {-1, 2, place.interleaved_head / 2}).transpose(1, 2).flatten(0, 2).contiguous();
}

}  // namespace vqround
