#include "export/parts.h"

#include "base/errors.h"
#include "device/threads.h"
#include "export/bit_packing.h"
#include "export/nvfp4.h"
#include "model/load/tensors.h"
#include "model/nn/head_tiling.h"

namespace vqround {
namespace {

/// A row of a contiguous matrix.
template <class T>
std::span<T> row_of(const Tensor& matrix, int64_t row) {
  return {static_cast<T*>(matrix.data_ptr()) + row * matrix.size(1), static_cast<size_t>(matrix.size(1))};
}

}  // namespace
Tensor pack_rows(const Tensor& matrix, int bits) {
  const Tensor values = matrix.to(at::kByte).contiguous();
  Tensor words = at::empty({values.size(0), packed_words(values.size(1), bits)}, at::kInt);
  parallel_parts(values.size(0), [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) pack_bits(row_of<uint8_t>(values, i), bits, row_of<uint32_t>(words, i));
  });
  return words;
}

Tensor unpack_rows(const Tensor& matrix, int bits, int64_t columns) {
  const Tensor words = matrix.contiguous();
  Tensor values = at::empty({words.size(0), columns}, at::kByte);
  for (int64_t i = 0; i < words.size(0); ++i) unpack_bits(row_of<uint32_t>(words, i), bits, row_of<uint8_t>(values, i));
  return values;
}

namespace {

/// MLX adds its bias, where a grid takes off its minimum.
std::vector<Part> mlx_parts(const Scheme& scheme, const MatrixSpec& layer) {
  const std::vector<int64_t> groups = {layer.outputs, scheme.groups(layer)};
  return {{layer.name + ".weight",
           DType::u32,
           {layer.outputs, packed_words(layer.inputs, scheme.grid.bits)},
           [](const Quantized& weight) { return pack_rows(weight.codes, weight.grid.bits).view(at::kUInt32); }},
          {layer.name + ".scales", scheme.scale_type, groups, [](const Quantized& weight) { return weight.grid.scale; },
           false},
          {layer.name + ".biases", scheme.scale_type, groups,
           [](const Quantized& weight) { return -weight.grid.minimum; }, false}};
}

/// The two packed formats hold the same three matrices, and GPTQ holds each of them transposed.
struct PackedParts {
  Part codes;  ///< [N, K], packed along K.
  Part scale;  ///< [N, G].
  Part zero;   ///< [N, G], packed along N.
  Part index;  ///< What loaders need to find a weight's group. It depends on the scheme alone.
  bool has_zero = true;
};

Part transposed(Part part) {
  std::swap(part.shape[0], part.shape[1]);
  part.values = [values = part.values](const Quantized& weight) { return values(weight).t(); };
  return part;
}

PackedParts packed_parts(const Scheme& scheme, const MatrixSpec& layer) {
  const int bits = static_cast<int>(scheme.grid.bits);
  const int zero_offset = scheme.zero_offset();
  const int64_t outputs = layer.outputs;
  const int64_t inputs = layer.inputs;
  const int64_t groups = scheme.groups(layer);
  const bool is_gptq = scheme.format == Format::gptq;
  const auto name = [&](const char* in_compressed_tensors, const char* in_gptq) {
    return strfmt("{}.{}", layer.name, is_gptq ? in_gptq : in_compressed_tensors);
  };

  Part codes = {name("weight_packed", "qweight"), DType::i32, {outputs, packed_words(inputs, bits)}, {}};
  codes.values = [=](const Quantized& weight) { return pack_rows(weight.codes, bits); };
  Part scale = {name("weight_scale", "scales"), scheme.scale_type, {outputs, groups}, {}};
  scale.values = [](const Quantized& weight) { return weight.grid.scale; };
  Part zero = {name("weight_zero_point", "qzeros"), DType::i32, {packed_words(outputs, bits), groups}, {}};
  zero.values = [=](const Quantized& weight) { return pack_rows(weight.grid.zero.t() - zero_offset, bits).t(); };

  scale.reads_codes = zero.reads_codes = false;

  const std::string index = name("weight_shape", "g_idx");
  if (is_gptq) {
    const auto group_of_input = [=](const Quantized&) { return at::arange(inputs).floor_divide(inputs / groups); };
    return {
        transposed(codes), transposed(scale), transposed(zero), {index, DType::i32, {inputs}, group_of_input, false}};
  }
  const auto shape = [=](const Quantized&) { return at::where(at::arange(2) == 0, outputs, inputs); };
  return {codes, scale, zero, {index, DType::i64, {2}, shape, false}, !scheme.grid.symmetric};
}

std::string type_words(DType type) {
  if (is_float(type)) return "of a float type";
  if (type == DType::f8_e4m3) return "FP8 (E4M3)";
  return strfmt("{}int{}", type == DType::u8 ? "u" : "", 8 * element_size(type));
}

/// A part as [N, ...], whichever way round it is stored.
Tensor read_matrix(const Checkpoint& checkpoint, const Scheme& scheme, const Part& part) {
  const Tensor stored = read_part(checkpoint, part);
  return scheme.format == Format::gptq ? stored.t() : stored;
}

}  // namespace

void refuse_part(const Checkpoint& checkpoint, const std::string& name, std::string_view fault) {
  refuse("{}: tensor {} {}: quantize the float model again", quote(checkpoint.tensors.at(name).file), quote(name),
         fault);
}

Tensor read_part(const Checkpoint& checkpoint, const Part& part) {
  const StoredTensor& stored = stored_tensor(checkpoint, part.name, part.shape);
  if (is_float(part.type) ? !is_float(stored.type) : stored.type != part.type) {
    refuse_part(checkpoint, part.name, "is not " + type_words(part.type));
  }
  return as_tensor(stored);
}

std::vector<Part> layer_parts(const Scheme& scheme, const MatrixSpec& layer) {
  if (scheme.format == Format::dequantized) {
    // Half precision cannot hold a scale times a code.
    const auto values = [tiling = layer.gguf.tiled_columns](const Quantized& weight) {
      return untiled(dequantize(weight.codes, weight.grid), 1, weight.grid.traits().is_ggml() ? tiling : HeadTiling());
    };
    return {Part{layer.name + ".weight", DType::f32, {layer.outputs, layer.inputs}, values}};
  }
  if (scheme.format == Format::mlx) return mlx_parts(scheme, layer);
  if (scheme.grid.type == GridType::nvfp4) return nvfp4_parts(layer);
  const PackedParts packed = packed_parts(scheme, layer);
  std::vector parts = {packed.codes, packed.scale, packed.index};
  if (packed.has_zero) parts.push_back(packed.zero);
  return parts;
}

Grid read_grid(const Checkpoint& checkpoint, const Scheme& scheme, const MatrixSpec& layer) {
  if (scheme.grid.type == GridType::nvfp4) return read_nvfp4_grid(checkpoint, layer);
  const PackedParts parts = packed_parts(scheme, layer);
  Grid grid = {static_cast<int>(scheme.grid.bits), scheme.grid.symmetric, {}, {}};
  grid.scale = read_matrix(checkpoint, scheme, parts.scale).to(at::kFloat).clone(at::MemoryFormat::Contiguous);
  if (!(grid.scale.isfinite() & (grid.scale > 0)).all().item<bool>()) {
    refuse_part(checkpoint, parts.scale.name, "holds a scale that is not finite and positive");
  }

  const Tensor middle = grid.scale.new_full(grid.scale.sizes(), 1 << (grid.bits - 1));
  grid.zero = middle;
  if (parts.has_zero || checkpoint.tensors.contains(parts.zero.name)) {
    const Tensor stored = unpack_rows(read_matrix(checkpoint, scheme, parts.zero).t(), grid.bits, layer.outputs).t();
    grid.zero = stored.to(at::kFloat).contiguous() + scheme.zero_offset();
  }
  if (grid.symmetric && !grid.zero.equal(middle)) {
    refuse_part(checkpoint, parts.zero.name, "holds zeros that the symmetric grid of config.json cannot have");
  }
  return grid;
}

Quantized read_parts(const Checkpoint& checkpoint, const Scheme& scheme, const MatrixSpec& layer) {
  if (scheme.grid.type == GridType::nvfp4) return read_nvfp4(checkpoint, layer);
  const PackedParts parts = packed_parts(scheme, layer);
  const Grid grid = read_grid(checkpoint, scheme, layer);
  Quantized weight = {grid, unpack_rows(read_matrix(checkpoint, scheme, parts.codes), grid.bits, layer.inputs)};
  if (!read_part(checkpoint, parts.index).to(at::kLong).equal(parts.index.values(weight))) {
    refuse_part(checkpoint, parts.index.name, "gives another shape or order of columns than config.json does");
  }
  return weight;
}

}  // namespace vqround
