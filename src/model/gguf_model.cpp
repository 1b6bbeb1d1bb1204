#include "model/gguf_model.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "model/family.h"
#include "model/layout.h"

namespace vqround {
namespace {

/// Refuses the files that have a supported architecture's name, but are no plain language model.
void check_plain_model(const GgufMetadata& keys) {
  const std::string_view kind = keys.text("general.type").value_or("model");
  if (kind != "model") {
    refuse("{} is a GGUF of the type {}, and no whole model: give the model's file", quote(keys.file()), quote(kind));
  }
  if (keys.contains("prism.hadamard.version")) {
    refuse("{} needs its activations rotated, which is not supported: use a plain file", quote(keys.file()));
  }
}

ModelConfig read_architecture(GgufSource& gguf) {
  std::vector<std::string> supported;
  for (const Family& family : all_families()) {
    if (family.read_gguf == nullptr) continue;
    supported.emplace_back(family.gguf_architecture);
    if (family.gguf_architecture != gguf.architecture()) continue;
    if (gguf.keys().size("expert_count", 0, 0) > 0) {
      refuse("{} has experts, and only dense models are supported: choose one of those", quote(gguf.path()));
    }
    if (!gguf.keys().flag("attention.causal", true)) {
      refuse("{} attends both ways, so it predicts no next token: choose a causal model", quote(gguf.path()));
    }
    ModelConfig config = family.read_gguf(gguf);
    if (config.family.empty()) config.family = family.type;
    return config;
  }
  std::ranges::sort(supported);
  refuse("{} has the architecture {}, which is not supported: choose a model of {}", quote(gguf.path()),
         quote(gguf.architecture()), join(supported));
}

/// In every architecture, a file may join the query, key and value matrices of a block, and give a matrix a bias.
void follow_the_file(const GgufSource& gguf, MatrixSpec& matrix) {
  std::string& name = matrix.gguf.name;
  const std::string joined = strfmt("blk.{}.attn_qkv", matrix.id.block);
  const bool may_join = name.ends_with(".attn_q") || name.ends_with(".attn_k") || name.ends_with(".attn_v");
  if (may_join && gguf.has(joined + ".weight")) name = joined;
  matrix.has_bias = matrix.has_bias || gguf.has(name + ".bias");
}

/// What the file's matrix `name` must be multiplied by. NVFP4 files keep that in a tensor of its own.
double take_scale(GgufSource& gguf, const std::string& name) {
  if (!name.ends_with(".weight")) return 1;
  const std::string module = name.substr(0, name.rfind('.'));
  gguf.ignore(module + ".input_scale");  // Only for runtimes that round the activations.
  const std::vector<float> scale = gguf.take_factors(module + ".scale", 1);
  return scale.empty() ? 1 : scale.front();
}

/// Cuts the file's tensor `name` into `parts`, which it holds row after row.
void take_parts(GgufSource& gguf, const std::string& name, const std::vector<TensorSpec>& parts, GgufModel& model) {
  const auto rows_of = [](const TensorSpec& part) { return part.shape.front() - part.gguf.skipped_rows; };
  std::vector<int64_t> shape = parts.front().shape;
  shape.front() = 0;
  for (const TensorSpec& part : parts) shape.front() += rows_of(part);
  GgufStored rest = gguf.take(name, shape);
  const int64_t row_bytes = std::ssize(rest.bytes) / shape.front();
  const double scale = take_scale(gguf, name);

  for (const TensorSpec& part : parts) {
    PlacedTensor& placed = model.tensors[part.name] = {rest, part.gguf};
    placed.stored.shape.front() = rows_of(part);
    placed.stored.bytes = rest.bytes.first(rows_of(part) * row_bytes);
    placed.place.factor /= scale;
    rest.bytes = rest.bytes.subspan(placed.stored.bytes.size());
  }
}

}  // namespace

GgufModel read_gguf_model(GgufFile file) {
  check_plain_model(file.keys);
  GgufSource gguf(std::move(file));
  GgufModel model = {read_architecture(gguf), {}};
  model.config.tied = !gguf.has(weight_tensor(model.config.head).gguf.name);
  for (BlockSpec& block : model.config.blocks) {
    for (MatrixSpec& matrix : block.matrices) follow_the_file(gguf, matrix);
  }

  std::map<std::string, std::vector<TensorSpec>> parts;
  for (TensorSpec& tensor : all_tensors(model.config)) parts[tensor.gguf.name].push_back(std::move(tensor));
  for (const auto& [name, some] : parts) take_parts(gguf, name, some, model);
  gguf.check_all_taken();
  return model;
}

}  // namespace vqround
