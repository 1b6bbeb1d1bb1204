#include "export/folder.h"

#include "base/interrupt.h"
#include "export/conversion.h"
#include "export/parts.h"
#include "export/quantization_config.h"
#include "export/write_tensor.h"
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
  for (const TensorSpec& tensor : unquantized_tensors(source.config, scheme.grid))
    copy(tensor.name, stored_tensor(source, tensor.name, tensor.shape));
  for (const auto& [name, stored] : source.passed_through) copy(name, stored);
  for (const MatrixSpec& layer : quantized_matrices(source.config, scheme.grid)) {
    for (const Part& part : layer_parts(scheme.of(layer), layer)) {
      const auto write = [&, layer, part](FileWriter& file) {
        check_interrupt();
        const Quantized weight = part.reads_codes ? layers.get(layer) : layers.without_codes(layer);
        write_tensor(file, part.values(convert(weight, scheme.of(layer))), part.type);
      };
      tensors.push_back({part.name, part.type, part.shape, write});
    }
  }
  write_safetensors(folder / "model.safetensors", std::move(tensors));
  write_configs(source, scheme, folder);
}

}  // namespace vqround
