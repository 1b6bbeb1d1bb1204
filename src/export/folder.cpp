#include "export/folder.h"

#include "base/interrupt.h"
#include "export/conversion.h"
#include "export/parts.h"
#include "export/quantization_config.h"
#include "export/write_tensor.h"
#include "hub/hub.h"
#include "weights/safetensors.h"

namespace vqround {

void write_folder(const Checkpoint& source, const ModelLayers& layers, const Scheme& scheme,
                  const std::filesystem::path& folder) {
  std::vector<TensorSource> tensors;
  for (const auto& [name, shape] : float_tensors(source.config)) {
    const StoredTensor& stored = stored_tensor(source, name, shape);
    tensors.push_back({name, stored.type, shape, [&stored](FileWriter& file) {
                         visit_bytes(stored, [&](std::span<const std::byte> part) { file.write(part); });
                       }});
  }
  for (const MatrixSpec& layer : all_matrices(source.config)) {
    for (const Part& part : layer_parts(scheme.of(layer), layer)) {
      const auto write = [&, layer, part](FileWriter& file) {
        check_interrupt();
        write_tensor(file, part.values(convert(layers.get(layer), scheme.of(layer))), part.type);
      };
      tensors.push_back({part.name, part.type, part.shape, write});
    }
  }
  write_safetensors(folder / "model.safetensors", std::move(tensors));
  write_configs(source, scheme, folder);
  for (const std::string& name : companion_files()) {
    if (std::filesystem::exists(source.folder / name)) copy_bytes(source.folder / name, folder / name);
  }
}

}  // namespace vqround
