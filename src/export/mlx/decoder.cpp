#include "export/mlx/decoder.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "export/mlx/layout.h"
#include "export/parts.h"
#include "model/load/tensors.h"

namespace vqround {
namespace {

/// Finds a model's tensors in the files of an MLX folder.
class MlxTensors {
 public:
  explicit MlxTensors(const Checkpoint& checkpoint) : checkpoint_(checkpoint) {}

  bool has(const TensorSpec& tensor) const { return checkpoint_.tensors.contains(mlx_name(checkpoint_, tensor)); }
  bool is_quantized(const TensorSpec& tensor) const {
    return tensor.name.ends_with(".weight") && checkpoint_.tensors.contains(name_of(tensor, ".scales"));
  }

  Tensor floats(const TensorSpec& tensor) const {
    Tensor values;
    if (is_quantized(tensor)) {
      const Quantized weight = quantized(tensor);
      values = dequantize(weight.codes, weight.grid);
    } else {
      values = rows(tensor, mlx_name(checkpoint_, tensor));
    }
    if (const int64_t unused = -tensor.storage.first_row; unused > 0 && values.dim() == 2)
      values = at::cat({values.new_zeros({unused, values.size(1)}), values});
    if (values.dim() == 3) values = values.transpose(1, 2);
    if (!values.is_floating_point() || values.sizes() != tensor.shape) refuse_tensor(mlx_name(checkpoint_, tensor));
    return values.contiguous();
  }

  /// The width and the groups follow from the tensors' shapes.
  Quantized quantized(const TensorSpec& tensor) const {
    const std::string name = name_of(tensor, ".weight");
    const Tensor words = rows(tensor, name), scale = rows(tensor, name_of(tensor, ".scales")),
                 bias = rows(tensor, name_of(tensor, ".biases"));
    const int64_t inputs = tensor.shape.back();
    const bool has_shapes = words.dim() == 2 && scale.dim() == 2 && scale.sizes() == bias.sizes() &&
                            scale.size(0) == words.size(0) && scale.numel() > 0 && inputs % scale.size(1) == 0;
    const int64_t bits = has_shapes ? 32 * words.size(1) / inputs : 0;
    if (bits < 1 || bits > 8 || bits * inputs != 32 * words.size(1) || words.scalar_type() != at::kUInt32 ||
        !scale.is_floating_point() || !bias.is_floating_point())
      refuse_tensor(name);
    const Grid grid = {.bits = static_cast<int>(bits),
                       .scale = scale.to(at::kFloat),
                       .zero = {},
                       .type = GridType::affine,
                       .minimum = -bias.to(at::kFloat)};
    return {grid, unpack_rows(words.view(at::kInt), grid.bits, inputs)};
  }

 private:
  [[noreturn]] void refuse_tensor(const std::string& name) const {
    refuse("{}: tensor {} does not fit config.json: use the config that came with the weights",
           quote(checkpoint_.folder), quote(name));
  }

  std::string name_of(const TensorSpec& weight, const char* suffix) const {
    const std::string name = mlx_name(checkpoint_, weight);
    return name.substr(0, name.rfind('.')) + suffix;
  }

  /// The part of the stored tensor `name` that belongs to `tensor`.
  Tensor rows(const TensorSpec& tensor, const std::string& name) const {
    const auto found = checkpoint_.tensors.find(name);
    if (found == checkpoint_.tensors.end())
      refuse("the weights in {} lack {}, which config.json calls for: fetch the model again", quote(checkpoint_.folder),
             quote(name));
    Tensor all = as_tensor(found->second);
    const Storage& storage = tensor.storage;
    if (storage.stack.count > 0) {
      if (all.dim() < 2 || all.size(0) != storage.stack.count) refuse_tensor(name);
      all = all[storage.stack.index];
    }
    if (all.dim() == 0 || all.size(0) != (storage.rows > 0 ? storage.rows : tensor.shape[0])) refuse_tensor(name);
    return storage.first_row < 0 ? all : all.narrow(0, storage.first_row, tensor.shape[0]);
  }

  const Checkpoint& checkpoint_;
};

}  // namespace

Decoder load_mlx_decoder(const Checkpoint& checkpoint) {
  JsonFields(checkpoint.json->at("quantization"), "quantization in " + quote(checkpoint.folder / "config.json"),
             "only MLX's affine mode is read")
      .one_of("mode", {nullptr, "affine"});
  const MlxTensors stored(checkpoint);
  Checkpoint floats;
  floats.config = checkpoint.config;
  floats.config.tied = checkpoint.config.tied && !stored.has(weight_tensor(checkpoint.config.head));
  std::set<std::string> tables;
  for (const MatrixSpec& table : all_embeddings(floats.config)) tables.insert(weight_tensor(table).name);
  std::map<std::string, double> offsets = mlx_gain_offsets(floats.config);
  for (const TensorSpec& tensor : float_tensors(floats.config)) {
    if (tables.contains(tensor.name)) continue;
    const Tensor values = stored.floats(tensor);
    floats.tensors[tensor.name] =
        as_stored(offsets[tensor.name] == 0 ? values : values.to(at::kFloat) - offsets[tensor.name]);
  }
  const LinearSource linears = [&](const MatrixSpec& matrix) {
    const TensorSpec weight = weight_tensor(matrix);
    return stored.is_quantized(weight) ? quantized_linear(stored.quantized(weight))
                                       : float_linear(stored.floats(weight));
  };
  return load_decoder(floats, linears, linears);
}

}  // namespace vqround
