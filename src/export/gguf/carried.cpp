#include "export/gguf/carried.h"

#include <algorithm>

#include "files/pages.h"

namespace vqround {

GgufKeys carried_keys(const GgufMetadata& keys) {
  constexpr std::string_view replaced[] = {"general.alignment", "general.architecture", "general.file_type",
                                           "general.quantization_version", "general.quantized_by"};
  GgufKeys carried;
  for (const std::string_view key : keys.names()) {
    if (std::ranges::count(replaced, key) == 0 && !key.starts_with("split.")) carried.emplace_back(key, keys.copy(key));
  }
  return carried;
}

std::vector<GgufTensor> carried_tensors(const GgufModel& model) {
  std::map<std::string, GgufStored> rest = model.file.tensors;
  for (const auto& [name, tensor] : model.tensors) {
    rest.erase(tensor.place.name);
    rest.erase(tensor.place.split.second_name);
  }
  std::vector<GgufTensor> tensors;
  tensors.reserve(rest.size());
  for (const auto& [name, stored] : rest) {
    tensors.push_back({name, stored.type, stored.shape, stored.bytes.size(), [own = stored](FileWriter& file) {
                         file.write(own.bytes);
                         release_pages();
                       }});
  }
  return tensors;
}

}  // namespace vqround
