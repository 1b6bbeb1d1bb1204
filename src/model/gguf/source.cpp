#include "model/gguf/source.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "model/load/views.h"
#include "weights/ggml_types.h"

namespace vqround {
namespace {

std::string architecture_of(const GgufMetadata& keys) {
  constexpr std::string_view key = "general.architecture";
  if (!keys.contains(key)) keys.refuse_key(key, "a string");
  return std::string(*keys.text(key));
}

Json value_as_json(const GgufMetadata& keys, std::string_view key) {
  Json items = Json::array();
  const GgufMetadata::Kind kind = keys.item_kind(key);
  if (kind == GgufMetadata::Kind::text) {
    for (const std::string_view text : keys.texts(key)) items.push_back(text);
  } else if (kind == GgufMetadata::Kind::real) {
    items = keys.numbers(key);
  } else {
    for (const int64_t item : keys.integers(key)) {
      items.push_back(kind == GgufMetadata::Kind::flag ? Json(item != 0) : Json(item));
    }
  }
  return keys.is_list(key) ? items : items.front();
}

Json keys_as_json(const GgufMetadata& keys, const std::string& prefix) {
  constexpr size_t most_keys = 1024, most_items = 4096;
  Json json = Json::object();
  for (const std::string_view key : keys.names()) {
    if (!key.starts_with(prefix)) continue;
    if (keys.item_count(key) > most_items || json.size() == most_keys) {
      keys.refuse_key(key,
                      strfmt("among at most {} of the architecture, with at most {} items", most_keys, most_items));
    }
    json[std::string(key.substr(prefix.size()))] = value_as_json(keys, key);
  }
  return json;
}

/// Divides each pair's speed by the file's `tensor`, if it has that.
std::vector<double> divided(GgufSource& gguf, const std::string& tensor, std::vector<double> slowdowns) {
  const std::vector<float> divisors = gguf.take_factors(tensor, std::ssize(slowdowns));
  for (size_t pair = 0; pair < divisors.size(); ++pair) slowdowns[pair] /= divisors[pair];
  return slowdowns;
}

}  // namespace

GgufSource::GgufSource(GgufFile file)
    : file_(std::move(file)),
      architecture_(architecture_of(file_.keys)),
      json_(std::make_shared<const Json>(keys_as_json(file_.keys, architecture_ + "."))),
      keys_(*json_, quote(path()), "convert the model again") {}

int64_t GgufSource::block_size(std::string_view key, int64_t block, std::optional<int64_t> fallback) const {
  const Json& value = keys_.at(key);
  if (!value.is_array()) return keys_.size(key, fallback);
  if (block >= std::ssize(value)) keys_.wrong(key, "a size for each block");
  const Json one = {{std::string(key), value[block]}};
  return keys_.of(one).size(key, {}, 0);
}

const GgufStored& GgufSource::find(const std::string& tensor) const {
  const auto found = file_.tensors.find(tensor);
  if (found == file_.tensors.end()) {
    refuse("{} lacks the tensor {}, which its keys call for: convert the model again", quote(path()), quote(tensor));
  }
  return found->second;
}

const GgufStored& GgufSource::take_any(const std::string& tensor, const std::vector<int64_t>& shape) {
  const GgufStored& stored = find(tensor);
  // To ggml, dimensions of size 1 in front make no difference.
  const auto significant = [](const std::vector<int64_t>& all) {
    return std::vector(std::ranges::find_if(all, [](int64_t size) { return size != 1; }), all.end());
  };
  if (significant(stored.shape) != significant(shape)) {
    refuse("{}: tensor {} is {}, but the keys make it {}: convert the model again", quote(path()), quote(tensor),
           shape_text(stored.shape), shape_text(shape));
  }
  taken_.insert(tensor);
  return stored;
}

const GgufStored& GgufSource::take_integers(const std::string& tensor, const std::vector<int64_t>& shape) {
  const GgufStored& stored = take_any(tensor, shape);
  if (stored.type != GgmlType::i32)
    refuse("{}: tensor {} must hold 32-bit integers: convert the model again", quote(path()), quote(tensor));
  return stored;
}

int64_t GgufSource::blocks_without_draft() {
  const int64_t stored = keys_.size("block_count", {}, 1, 4096);
  const int64_t blocks = stored - keys_.size("nextn_predict_layers", 0, 0, stored - 1);
  for (int64_t index = blocks; index < stored; ++index) ignore(strfmt("blk.{}.", index));
  return blocks;
}

const GgufStored& GgufSource::take(const std::string& tensor, const std::vector<int64_t>& shape) {
  const GgufStored& stored = take_any(tensor, shape);
  const GgmlLayout layout = ggml_layout(stored.type).value();
  if (!layout.decodes || (shape.size() == 1 && layout.block_weights > 1)) {
    refuse("{}: tensor {} has the type {}, which is not supported for it: use a file of another type", quote(path()),
           quote(tensor), layout.name);
  }
  return stored;
}

std::vector<float> GgufSource::take_factors(const std::string& tensor, int64_t count) {
  if (!has(tensor)) return {};
  const GgufStored& stored = take(tensor, {count});
  std::vector<float> factors(count);
  decode_ggml(stored.type, stored.bytes, factors);
  if (!std::ranges::all_of(factors, [](float factor) { return factor > 0 && std::isfinite(factor); })) {
    refuse("{}: tensor {} must hold positive numbers: convert the model again", quote(path()), quote(tensor));
  }
  return factors;
}

void GgufSource::ignore(const std::string& prefix) {
  const auto& all = file_.tensors;
  for (auto next = all.lower_bound(prefix); next != all.end() && next->first.starts_with(prefix); ++next) {
    taken_.insert(next->first);
  }
}

void GgufSource::check_all_taken() const {
  for (const auto& [name, tensor] : file_.tensors) {
    if (taken_.contains(name)) continue;
    refuse("{} holds the tensor {}, which is no part of the supported {} decoder: choose a model without it",
           quote(path()), quote(name), architecture_);
  }
}

Rope read_gguf_rope(GgufSource& gguf, int64_t head_size) {
  const JsonFields& keys = gguf.keys();
  const int64_t size = keys.size("rope.dimension_count", head_size, 2, head_size);
  if (size % 2 != 0) keys.wrong("rope.dimension_count", "even");
  const int64_t positions = keys.size("context_length");
  const Json& type = keys.one_of("rope.scaling.type", {nullptr, "none", "linear", "yarn", "longrope"});
  const double factor =
      keys.number_or_zero(keys.has("rope.scaling.factor") ? "rope.scaling.factor" : "rope.scale_linear");
  const Json parameters = {
      {"rope_type", type == "yarn" ? "yarn" : "linear"},
      {"rope_theta", keys.number("rope.freq_base", 10000)},
      {"factor", type == "none" || factor == 0 ? 1 : factor},
      {"original_max_position_embeddings", keys.size("rope.scaling.original_context_length", positions)},
      {"beta_fast", keys.number_or_zero("rope.scaling.yarn_beta_fast")},
      {"beta_slow", keys.number_or_zero("rope.scaling.yarn_beta_slow")},
      {"mscale", 1},
      {"mscale_all_dim", keys.number_or_zero("rope.scaling.yarn_log_multiplier")}};
  if (type == "yarn" && parameters["rope_theta"] <= 1) keys.wrong("rope.freq_base", "above 1");

  Rope rope = read_rope(keys.of(parameters), {size, positions});
  rope.magnitude *= keys.number("rope.scaling.attn_factor", 1);
  rope.slowdowns = divided(gguf, "rope_freqs.weight", rope.slowdowns);
  if (gguf.has("rope_factors_long.weight")) {
    rope.type = RopeType::longrope;
    rope.long_slowdowns = divided(gguf, "rope_factors_long.weight", rope.slowdowns);
    rope.slowdowns = divided(gguf, "rope_factors_short.weight", rope.slowdowns);
  }
  return rope;
}

}  // namespace vqround
