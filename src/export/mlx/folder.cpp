#include "export/mlx/folder.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/interrupt.h"
#include "export/mlx/layout.h"
#include "export/parts.h"
#include "export/write_tensor.h"
#include "model/load/merging.h"
#include "weights/safetensors.h"

namespace vqround {
namespace {

/// The tensors of a file, each of which may be made of several parts in turn.
class JoinedTensors {
 public:
  /// `part` is one expert of a stack if `is_expert`, and else some rows.
  void add(TensorSource part, bool is_expert) {
    if (is_expert) part.shape.insert(part.shape.begin(), 1);
    auto& parts = parts_[part.name];
    if (!parts.empty() && !std::equal(part.shape.begin() + 1, part.shape.end(), parts.front().shape.begin() + 1))
      refuse("mlx holds {} as one tensor, but its parts have different widths: give them one", part.name);
    parts.push_back(std::move(part));
  }

  /// This must outlive the result.
  std::vector<TensorSource> sources() const {
    std::vector<TensorSource> all;
    for (const auto& [name, parts] : parts_) {
      TensorSource& whole = all.emplace_back(parts.front());
      for (const TensorSource& part : std::span(parts).subspan(1)) whole.shape[0] += part.shape[0];
      whole.write = [&own = parts](FileWriter& file) {
        for (const TensorSource& part : own) part.write(file);
      };
    }
    return all;
  }

 private:
  std::map<std::string, std::vector<TensorSource>> parts_;
};

TensorSource mlx_floats(const Checkpoint& source, const TensorSpec& tensor, double offset) {
  const DType type = stored_tensor(source, tensor.name, tensor.shape).type;
  // Rows of zeros before the stored ones are left out. A convolution has its taps before its one channel.
  const int64_t first = std::max<int64_t>(-tensor.storage.first_row, 0);
  std::vector<int64_t> shape = tensor.shape;
  shape[0] -= first;
  if (shape.size() == 3) std::swap(shape[1], shape[2]);
  return {mlx_name(source, tensor), type, shape, [=, &source](FileWriter& file) {
            const Tensor values = merged_tensor(source, tensor.name).slice(0, first);
            write_tensor(file, offset == 0 ? values : values.to(at::kFloat) + offset, type);
          }};
}

}  // namespace

void write_mlx_folder(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                      const std::filesystem::path& folder) {
  JoinedTensors tensors;
  std::map<std::string, double> offsets = mlx_gain_offsets(source.config);
  for (const TensorSpec& tensor : unquantized_tensors(source.config, scheme.grid))
    tensors.add(mlx_floats(source, tensor, offsets[tensor.name]), tensor.storage.stack.count > 0);
  for (const MatrixSpec& layer : quantized_matrices(source.config, scheme.grid)) {
    const std::string name = mlx_name(source, weight_tensor(layer));
    for (const Part& part : layer_parts(scheme.of(layer), layer)) {
      const auto write = [&layers, layer, part](FileWriter& file) {
        check_interrupt();
        write_tensor(file, part.values(part.reads_codes ? layers.get(layer) : layers.without_codes(layer)), part.type);
      };
      tensors.add({name.substr(0, name.rfind('.')) + part.name.substr(layer.name.size()), part.type, part.shape, write},
                  layer.expert().has_value());
    }
  }
  write_safetensors(folder / "model.safetensors", tensors.sources(), {{"format", "mlx"}});
  write_file(folder / "config.json", json_document(mlx_config(source, scheme)));
}

}  // namespace vqround
