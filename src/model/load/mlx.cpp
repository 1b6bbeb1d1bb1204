#include "model/load/mlx.h"

#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>

#include "base/strings.h"

namespace vqround {
namespace {

template <class T>
void subtract_from(StoredTensor& stored, double offset) {
  const auto* first = reinterpret_cast<const T*>(stored.bytes.data());
  const std::span old(first, stored.bytes.size() / sizeof(T));
  const auto values = std::make_shared<std::vector<T>>(old.begin(), old.end());
  for (T& value : *values) value = static_cast<T>(static_cast<float>(static_cast<double>(value) - offset));
  stored.bytes = std::as_bytes(std::span(*values));
  stored.owner = values;
}

}  // namespace

Stack mlx_stack(const TensorSpec& tensor) {
  const Stack& usual = tensor.storage.stack;
  if (usual.count == 0) return {};
  return {usual.mlx_name + tensor.name.substr(tensor.name.rfind('.')), usual.count, tensor.shape[0], usual.index};
}

void remove_gain_offsets(const ModelConfig& config, StoredTensors& tensors) {
  std::vector<NormSpec> norms;
  if (config.final_norm) norms.push_back(*config.final_norm);
  for (const BlockSpec& block : config.blocks) norms.insert(norms.end(), block.norms.begin(), block.norms.end());
  for (const NormSpec& norm : norms) {
    if (!norm.has_weights || norm.gain_offset == 0) continue;
    StoredTensor& stored = tensors.at(norm.name + ".weight");
    if (stored.type == DType::f64) subtract_from<double>(stored, norm.gain_offset);
    if (stored.type == DType::f32) subtract_from<float>(stored, norm.gain_offset);
    if (stored.type == DType::f16) subtract_from<c10::Half>(stored, norm.gain_offset);
    if (stored.type == DType::bf16) subtract_from<c10::BFloat16>(stored, norm.gain_offset);
  }
}

}  // namespace vqround
