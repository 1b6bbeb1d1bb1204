#include "plan/weights_digest.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/progress.h"
#include "calibration/split.h"
#include "files/digest.h"
#include "model/gguf/model.h"
#include "model/load/tensors.h"
#include "model/spec/layout.h"
#include "recipe/keys.h"

namespace vqround {
namespace {

bool is_finite(std::span<const std::byte> bytes, DType type) {
  const auto count = static_cast<int64_t>(bytes.size() / element_size(type));
  const auto [least, most] = as_tensor({type, {count}, bytes, {}, {}}).aminmax();  // Both are NaN if any value is.
  return std::isfinite(least.item<float>()) && std::isfinite(most.item<float>());
}

void add_tensor(Digest& digest, const std::string& name, const StoredTensor& stored) {
  digest.add(strfmt("{} {}", name, static_cast<int>(stored.type)));
  visit_bytes(stored, [&](std::span<const std::byte> part) {
    if (is_float(stored.type) && !is_finite(part, stored.type)) {
      refuse("{}: tensor {} holds NaN or infinity: fetch or save the model again", quote(stored.file), quote(name));
    }
    digest.add_bytes(part);
  });
}

}  // namespace

std::string digest_weights(const Checkpoint& checkpoint) {
  const std::vector<TensorSpec> tensors = all_tensors(checkpoint.config);
  // With its keys sorted, and without those that only say how it was saved.
  nlohmann::json config = *checkpoint.json;
  for (const char* key : {"_name_or_path", "transformers_version"}) config.erase(key);

  Digest digest;
  digest.add(json_line(config));
  if (checkpoint.gguf) digest.add(checkpoint.gguf->description);
  // These change what a stage makes of the same config and weights.
  if (checkpoint.config.family != config.value("model_type", "")) digest.add(checkpoint.config.family);
  if (checkpoint.config.has_other_modules) digest.add("other modules");
  if (checkpoint.encoding) digest.add(checkpoint.encoding->name);
  if (checkpoint.config.has_gguf_columns) digest.add("gguf columns");
  Progress progress("check weights", std::ssize(tensors));
  for (const TensorSpec& tensor : tensors) {
    const std::string& name = tensor.name;
    add_tensor(digest, name, checkpoint.tensors.at(name));
    if (const auto found = checkpoint.updates.find(name); found != checkpoint.updates.end()) {
      const auto& [down, up, magnitude, scale] = found->second;
      digest.add(strfmt("{}", scale));
      for (const StoredTensor& part : {down, up}) add_tensor(digest, name, part);
      if (magnitude) add_tensor(digest, name, *magnitude);
    }
    progress.advance();
  }
  return digest.hex();
}

}  // namespace vqround
