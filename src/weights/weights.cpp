#include "weights/weights.h"

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>
#include <optional>

#include "base/errors.h"
#include "files/json.h"
#include "weights/safetensors.h"
#include "weights/torch_file.h"

namespace vqround {
namespace {

/// The names of the tensors in each shard.
using ShardIndex = std::map<std::string, std::vector<std::string>>;

std::optional<std::filesystem::path> find_weights(const std::filesystem::path& folder) {
  for (const std::string_view name : weight_files) {
    if (is_listed(folder / name)) return folder / name;
  }
  return std::nullopt;
}

ShardIndex read_index(const std::filesystem::path& file) {
  const Json document = read_json(file);
  const auto weight_map = document.find("weight_map");
  if (weight_map == document.end() || !weight_map->is_object() || weight_map->empty()) {
    refuse("{} has no \"weight_map\" that lists the tensors; copy or download it again", quote(file));
  }
  ShardIndex index;
  for (const auto& [tensor, shard] : weight_map->get_ref<const Json::object_t&>()) {
    if (!shard.is_string() || !is_inner_path(shard.get_ref<const std::string&>())) {
      refuse("{} places tensor {} in {}, which is not a file within its folder; correct the index", quote(file),
             quote(tensor), quote(json_line(shard)));
    }
    index[shard.get_ref<const std::string&>()].push_back(tensor);
  }
  return index;
}

StoredTensors read_shards(const std::filesystem::path& index_file) {
  const std::filesystem::path folder = index_file.parent_path();
  const ShardIndex index = read_index(index_file);
  for (const auto& [shard, names] : index) {
    if (!is_listed(folder / shard)) {
      refuse("the shard {} is missing, though the index names it; copy or download it", quote(folder / shard));
    }
  }
  StoredTensors tensors;
  for (const auto& [shard, names] : index) {
    StoredTensors stored = read_weight_file(folder / shard);
    for (const std::string& name : names) {
      auto tensor = stored.extract(name);
      if (!tensor) {
        refuse("{} lacks tensor {}, which the index places there; copy or download the checkpoint again",
               quote(folder / shard), quote(name));
      }
      tensors.insert_or_assign(name, std::move(tensor.mapped()));
    }
    // Like transformers, keep the tensors that the index leaves out.
    tensors.merge(stored);
  }
  return tensors;
}

}  // namespace

StoredTensors read_weight_file(const std::filesystem::path& file) {
  return file.extension() == ".safetensors" ? read_safetensors(file) : read_torch_file(file);
}

bool has_weights(const std::filesystem::path& folder) { return find_weights(folder).has_value(); }

StoredTensors read_weights(const std::filesystem::path& folder) {
  const std::optional<std::filesystem::path> weights = find_weights(folder);
  if (!weights) {
    refuse("{} has no weights: none of {}; name the folder of a whole checkpoint", quote(folder),
           join({weight_files.begin(), weight_files.end()}));
  }
  return is_shard_index(*weights) ? read_shards(*weights) : read_weight_file(*weights);
}

std::vector<std::string> shard_names(const std::filesystem::path& index) {
  std::vector<std::string> shards;
  for (const auto& [shard, names] : read_index(index)) shards.push_back(shard);
  return shards;
}

bool is_inner_path(std::string_view name) {
  const std::filesystem::path path(name);
  return path.is_relative() && path.has_filename() && path.filename() != "." &&
         std::ranges::none_of(name, [](unsigned char c) { return c < ' ' || c == '\\'; }) &&
         std::find(path.begin(), path.end(), "..") == path.end();
}

}  // namespace vqround
