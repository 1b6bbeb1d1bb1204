#include "model/gguf/decoder.h"

#include <ATen/Parallel.h>

#include <set>

#include "base/errors.h"
#include "device/transfer.h"
#include "model/gguf/places.h"
#include "model/load/tensors.h"
#include "model/nn/head_tiling.h"
#include "tokenizer/unicode.h"
#include "weights/ggml_types.h"

namespace vqround {
namespace {

/// A vector counts as one column.
int64_t row_length(const PlacedTensor& tensor) { return tensor.stored.shape.size() == 1 ? 1 : tensor.stored.shape[1]; }
int64_t row_count(const PlacedTensor& tensor) { return tensor.place.skipped_rows + tensor.stored.shape[0]; }

/// Where the file keeps `row`; negative if it leaves that out.
int64_t row_in_file(const PlacedTensor& tensor, int64_t row) {
  const GgufPlace& place = tensor.place;
  if (place.tiled_rows) return tiled_index(place.tiled_rows, row, row_count(tensor));
  row -= place.skipped_rows;
  if (place.interleaved_head == 0) return row;
  const int64_t within = row % place.interleaved_head, half = place.interleaved_head / 2;
  return row - within + 2 * (within % half) + within / half;
}

void decode_row(const PlacedTensor& tensor, int64_t row, float* start) {
  const std::span values(start, row_length(tensor));
  const auto& [stored, place, second] = tensor;
  const int64_t source = row_in_file(tensor, row);
  if (source < 0) return void(std::ranges::fill(values, 0.0F));
  const size_t row_bytes = stored.bytes.size() / stored.shape[0];
  decode_ggml(stored.type, stored.bytes.subspan(source * row_bytes, row_bytes), values);
  if (place.factor == 1 && place.offset == 0 && !place.is_exponential) return;
  for (float& value : values) {
    const double plain = value / place.factor;
    value = static_cast<float>(place.is_exponential ? std::log(plain) : plain - place.offset);
  }
}

Tensor decode_rows(const PlacedTensor& tensor, int64_t first, int64_t count) {
  const int64_t length = row_length(tensor);
  Tensor rows = at::empty({count, length}, at::kFloat);
  float* const values = rows.data_ptr<float>();
  at::parallel_for(0, count, ceil_div(1 << 15, length), [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) decode_row(tensor, first + row, values + row * length);
  });
  return rows;
}

/// The tensor where it lies, if it needs no decoding.
std::optional<StoredTensor> plain_floats(const PlacedTensor& tensor) {
  static const std::map<GgmlType, DType> types = {
      {GgmlType::f32, DType::f32}, {GgmlType::f16, DType::f16}, {GgmlType::bf16, DType::bf16}};
  const auto& [stored, place, second] = tensor;
  const bool is_moved = place.interleaved_head > 0 || place.skipped_rows > 0 || place.tiled_rows || place.is_squeezed ||
                        place.split || !place.shape.empty();
  const bool is_changed = place.offset != 0 || place.factor != 1 || place.is_exponential;
  if (is_moved || is_changed || !types.contains(stored.type)) return std::nullopt;
  return StoredTensor{types.at(stored.type), stored.shape, stored.bytes, stored.owner, {}};
}

/// All of a tensor in fp32, in the shape that a checkpoint has.
Tensor decode_whole(const PlacedTensor& tensor, const TensorSpec& spec) {
  const auto all_of = [](const PlacedTensor& part) { return decode_rows(part, 0, row_count(part)); };
  if (!tensor.place.split) return all_of(tensor).view(spec.shape);
  return joined_again(all_of(tensor), all_of({tensor.second, tensor.place}), tensor.place.split);
}

StoredTensor stored_integers(const PlacedTensor& tensor, const TensorSpec& spec) {
  return {spec.gguf.is_key ? DType::i64 : DType::i32, spec.shape, tensor.stored.bytes, tensor.stored.owner, {}};
}

/// ggml decodes on the CPU, so on another device each tile is decoded and then brought there.
class GgufLinear final : public Linear {
 public:
  GgufLinear(const PlacedTensor& tensor, Device device)
      : Linear(row_count(tensor), row_length(tensor)), tensor_(tensor), device_(device) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return upload(decode_rows(tensor_, first, count), device_).to(type);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<GgufLinear>(tensor_, device);
  }

 private:
  PlacedTensor tensor_;
  Device device_;
};

std::shared_ptr<const Linear> gguf_linear(const PlacedTensor& tensor) {
  const std::optional<StoredTensor> plain = plain_floats(tensor);
  return plain ? float_linear(as_tensor(*plain)) : std::make_shared<GgufLinear>(tensor, at::kCPU);
}

}  // namespace

Checkpoint as_float_source(Checkpoint checkpoint) {
  const GgufModel& model = *checkpoint.gguf;
  for (const TensorSpec& spec : all_tensors(model.config)) {
    const PlacedTensor& tensor = model.tensors.at(spec.name);
    const std::optional<StoredTensor> as_it_lies =
        spec.integers_below > 0 ? stored_integers(tensor, spec) : plain_floats({tensor.stored, {}});
    if (!as_it_lies) {
      refuse("model {} is quantized already, with {} in {}: give its BF16, F16 or F32 file", quote(checkpoint.folder),
             quote(spec.gguf.name), ggml_layout(tensor.stored.type).value().name);
    }
    StoredTensor& stored = checkpoint.tensors[spec.name] = *as_it_lies;
    if (spec.integers_below == 0 && (!plain_floats(tensor) || spec.gguf.tiled_columns)) {
      const Tensor values = untiled(decode_whole(tensor, spec), 1, spec.gguf.tiled_columns);
      stored = as_stored(values.to(scalar_type(stored.type)).contiguous().view(spec.shape));
    }
    stored.file = checkpoint.folder;
  }
  ModelConfig& config = checkpoint.config;
  checkpoint.type = checkpoint.tensors.at(weight_tensor(config.embedding).name).type;
  checkpoint.is_quantized = config.has_gguf_columns = false;
  // What would keep a folder from becoming a GGUF file does not concern one that is.
  config.gguf.obstacle = config.gguf.remark = "";
  // A file is written matrix after matrix, so the gate and up of its experts get a tensor each.
  for (BlockSpec& block : config.blocks) {
    for (const ExpertSpec& expert : block.experts() != nullptr ? block.experts()->routed : std::vector<ExpertSpec>()) {
      if (!expert.gate) continue;
      block.matrices[*expert.gate].gguf.name = replace_all(block.matrices[*expert.gate].gguf.name, "gate_up", "gate");
      block.matrices[expert.up].gguf.name = replace_all(block.matrices[expert.up].gguf.name, "gate_up", "up");
    }
  }
  return checkpoint;
}

Decoder load_gguf_decoder(const GgufModel& model) {
  const ModelConfig& config = model.config;
  std::set<std::string> linear_names;
  for (const MatrixSpec& embedding : all_embeddings(config)) linear_names.insert(weight_tensor(embedding).name);
  Checkpoint floats;
  floats.config = config;
  for (const TensorSpec& spec : float_tensors(config)) {
    const PlacedTensor& tensor = model.tensors.at(spec.name);
    if (spec.integers_below > 0) {
      floats.tensors[spec.name] = stored_integers(tensor, spec);
    } else if (const std::optional<StoredTensor> plain = plain_floats(tensor)) {
      floats.tensors[spec.name] = *plain;
    } else if (!linear_names.contains(spec.name)) {
      floats.tensors[spec.name] = as_stored(decode_whole(tensor, spec));
    }
  }

  const LinearSource linears = [&](const MatrixSpec& matrix) {
    return gguf_linear(model.tensors.at(weight_tensor(matrix).name));
  };
  return load_decoder(floats, linears, linears);
}

}  // namespace vqround
