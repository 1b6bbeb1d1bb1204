#include "export/folder.h"

#include "base/interrupt.h"
#include "export/conversion.h"
#include "export/parts.h"
#include "export/quantization_config.h"
#include "export/stacks.h"
#include "export/write_tensor.h"
#include "model/load/merging.h"

#include "weights/safetensors.h"

namespace vqround {
void write_folder(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                  const std::filesystem::path& folder) {
  std::vector<TensorSource> tensors;
  const auto copy = [&](const std::string& name, const StoredTensor& stored) {
    tensors.push_back({name, stored.type, stored.shape, [&stored](FileWriter& file) {
                         visit_bytes(stored, [&](std::span<const std::byte> part) { file.write(part); });
                       }});
  };
  StackedTensors stacks;
  for (const TensorSpec& tensor : unquantized_tensors(source.config, scheme.grid)) {
    const StoredTensor& stored = stored_tensor(source, tensor.name, tensor.shape);
    const auto values = [&source, name = tensor.name] { return merged_tensor(source, name); };
    if (stacks.take(tensor, stored.type, values)) continue;
    for (size_t shard = 0; shard < stored.shards.size(); ++shard)
      copy(shard_name(tensor.name, shard), stored.shards[shard]);
    if (!stored.shards.empty()) continue;
    copy(tensor.name, stored);
    // A matrix that is stored transposed, or that an adapter changes, cannot be copied as it lies.
    if (!stored.strides.empty() || source.updates.contains(tensor.name))
      tensors.back().write = [values, type = stored.type](FileWriter& file) { write_tensor(file, values(), type); };
  }
  for (const auto& [name, stored] : source.passed_through) copy(name, stored);
  for (const MatrixSpec& layer : quantized_matrices(source.config, scheme.grid)) {
    for (const Part& part : layer_parts(scheme.of(layer), layer)) {
      const auto values = [&, layer, part] {
        check_interrupt();
        return part.values(
            convert(part.reads_codes ? layers.get(layer) : layers.without_codes(layer), scheme.of(layer)));
      };
      if (!scheme.traits().is_packed && stacks.take(weight_tensor(layer), part.type, values)) continue;
      tensors.push_back({part.name, part.type, part.shape,
                         [values, type = part.type](FileWriter& file) { write_tensor(file, values(), type); }});
    }
  }
  std::ranges::move(stacks.sources(), std::back_inserter(tensors));
  write_safetensors(folder / "model.safetensors", std::move(tensors));
  write_configs(source, scheme, folder);
}

}  // namespace vqround
