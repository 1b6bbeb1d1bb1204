#include "model/gguf/model.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "model/spec/family.h"
#include "model/spec/layout.h"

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
  const bool is_routed = gguf.keys().size("expert_count", 0, 0) > 0;
  for (const Family& family : all_families()) {
    if (family.read_gguf == nullptr) continue;
    supported.emplace_back(family.gguf_architecture);
    if (family.gguf_architecture != gguf.architecture()) continue;
    if (family.gguf_has_experts.value_or(is_routed) != is_routed) continue;
    if (!gguf.keys().flag("attention.causal", true)) {
      refuse("{} attends both ways, so it predicts no next token: choose a causal model", quote(gguf.path()));
    }
    ModelConfig config = family.read_gguf(gguf);
    if (config.family.empty()) config.family = family.type;
    return config;
  }
  if (std::ranges::count(supported, gguf.architecture()) > 0) {
    refuse("{} has {} experts, unlike the supported {} models: convert the model again", quote(gguf.path()),
           is_routed ? "some" : "no", gguf.architecture());
  }
  std::ranges::sort(supported);
  supported.erase(std::unique(supported.begin(), supported.end()), supported.end());
  refuse("{} has the architecture {}, which is not supported: choose a model of {}", quote(gguf.path()),
         quote(gguf.architecture()), join(supported));
}

/// In every architecture, a file may join the query, key and value matrices of a block, or the gate and up matrices of
/// each expert. And it may give a matrix a bias.
void follow_the_file(const GgufSource& gguf, MatrixSpec& matrix) {
  std::string& name = matrix.gguf.name;
  const std::string joined = strfmt("blk.{}.attn_qkv", matrix.id.block);
  const bool may_join = name.ends_with(".attn_q") || name.ends_with(".attn_k") || name.ends_with(".attn_v");
  if (may_join && gguf.has(joined + ".weight")) name = joined;
  if (matrix.expert()) {
    const std::string both = strfmt("blk.{}.ffn_gate_up_exps", matrix.id.block);
    if (!name.ends_with(".ffn_down_exps") && gguf.has(both + ".weight")) name = both;
    return;
  }
  matrix.has_bias = matrix.has_bias || gguf.has(name + ".bias");
}

/// The model's tensors, by the name of the file's tensor that holds them.
using GgufParts = std::map<std::string, std::vector<TensorSpec>>;

/// What each of the `count` matrices in the file's tensor `name` must be multiplied by, if anything. NVFP4 files keep
/// that in a tensor of its own, which has a name that one of the model's `parts` may have instead.
std::vector<float> take_scales(GgufSource& gguf, const std::string& name, int64_t count, const GgufParts& parts) {
  if (!name.ends_with(".weight")) return {};
  const std::string module = name.substr(0, name.rfind('.'));
  gguf.ignore(module + ".input_scale");  // Only for runtimes that round the activations.
  return parts.contains(module + ".scale") ? std::vector<float>() : gguf.take_factors(module + ".scale", count);
}

/// The bytes of a list among the keys, as 64-bit integers.
GgufStored integers_of_key(const GgufSource& gguf, const TensorSpec& tensor) {
  const Json& items = gguf.keys().at(tensor.gguf.name);
  if (!items.is_array() || std::ssize(items) != tensor.shape[0] ||
      !std::all_of(items.begin(), items.end(), std::mem_fn(&Json::is_number_integer)))
    gguf.keys().wrong(tensor.gguf.name, strfmt("a list of {} integers", tensor.shape[0]));
  const auto values = std::make_shared<const std::vector<int64_t>>(items.get<std::vector<int64_t>>());
  GgufStored stored;
  stored.bytes = std::as_bytes(std::span(*values));
  stored.owner = values;
  return stored;
}

/// A tensor that the file holds whole, but in another shape, in two parts, or as integers.
PlacedTensor take_unusual(GgufSource& gguf, const TensorSpec& tensor) {
  const GgufPlace& place = tensor.gguf;
  if (place.is_key) return {integers_of_key(gguf, tensor), place};
  if (tensor.integers_below > 0) return {gguf.take_integers(place.name, tensor.shape), place};
  const auto as_rows = [&](const std::string& name, const std::vector<int64_t>& shape) {
    GgufStored stored = gguf.take(name, shape);
    stored.shape = {std::reduce(shape.begin(), shape.end() - 1, int64_t{1}, std::multiplies()), shape.back()};
    return stored;
  };
  if (!place.split) return {as_rows(place.name, place.shape), place};
  const auto [first, second] = split_shapes(tensor);
  return {as_rows(place.name, first), place, as_rows(place.split.second_name, second)};
}

/// Cuts the file's tensor `name` into its parts, which it holds row after row, and expert after expert.
void take_parts(GgufSource& gguf, const std::string& name, const GgufParts& all, GgufModel& model) {
  std::vector<TensorSpec> parts = all.at(name);
  if (const TensorSpec& one = parts.front(); one.gguf.split || !one.gguf.shape.empty() || one.integers_below > 0) {
    model.tensors[one.name] = take_unusual(gguf, one);
    return;
  }
  std::ranges::stable_sort(parts, {}, [](const TensorSpec& part) { return part.storage.stack.index; });
  const auto rows_of = [](const TensorSpec& part) { return gguf_shape(part).front(); };
  int64_t rows = 0;
  for (const TensorSpec& part : parts) rows += rows_of(part);
  const int64_t experts = parts.front().storage.stack.count;
  std::vector<int64_t> shape = gguf_shape(parts.front());
  shape.front() = rows / std::max<int64_t>(experts, 1);
  if (experts > 0) shape.insert(shape.begin(), experts);
  GgufStored rest = gguf.take(name, shape);
  const int64_t row_bytes = std::ssize(rest.bytes) / rows;
  const std::vector<float> scales = take_scales(gguf, name, std::max<int64_t>(experts, 1), all);

  for (const TensorSpec& part : parts) {
    PlacedTensor& placed = model.tensors[part.name] = {rest, part.gguf};
    placed.stored.shape = gguf_shape(part);
    placed.stored.bytes = rest.bytes.first(rows_of(part) * row_bytes);
    if (!scales.empty()) placed.place.factor /= scales[part.storage.stack.index];
    rest.bytes = rest.bytes.subspan(placed.stored.bytes.size());
  }
}

}  // namespace

GgufModel read_gguf_model(GgufFile file) {
  check_plain_model(file.keys);
  GgufSource gguf(file);
  GgufModel model = {read_architecture(gguf), {}, std::move(file), gguf.architecture() + json_line(gguf.keys().json())};
  for (const auto& [name, tensor] : model.file.tensors) {
    if (name.starts_with("rope_")) model.description += as_text(tensor.bytes);
  }
  model.config.tied = !gguf.has(weight_tensor(model.config.head).gguf.name);
  model.config.has_gguf_columns = gguf_moves_columns(model.config);
  for (BlockSpec& block : model.config.blocks) {
    for (MatrixSpec& matrix : block.matrices) follow_the_file(gguf, matrix);
  }

  GgufParts parts;
  for (TensorSpec& tensor : all_tensors(model.config)) parts[tensor.gguf.name].push_back(std::move(tensor));
  for (const auto& [name, some] : parts) take_parts(gguf, name, parts, model);
  gguf.check_all_taken();
  return model;
}

}  // namespace vqround
