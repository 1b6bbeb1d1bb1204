#pragma once

#include <array>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

#include "weights/stored_tensor.h"

namespace vqround {

/// The files that hold or index a checkpoint's weights, the preferred one first.
constexpr std::array<std::string_view, 4> weight_files = {"model.safetensors", "model.safetensors.index.json",
                                                          "pytorch_model.bin", "pytorch_model.bin.index.json"};

/// The tensors of one file: safetensors, or else what torch.save wrote.
StoredTensors read_weight_file(const std::filesystem::path& file);

/// Whether `folder` has one of the weight_files, sound or not.
bool has_weights(const std::filesystem::path& folder);

/// The tensors of the first of the weight_files in `folder`. Links are followed, as a Hub cache needs.
/// Refuses a missing shard, and a shard that lacks a tensor that the index places in it.
StoredTensors read_weights(const std::filesystem::path& folder);

/// Whether `weights`, one of the weight_files, lists shards instead of holding tensors.
inline bool is_shard_index(const std::filesystem::path& weights) { return weights.extension() == ".json"; }

/// The files that an index names, sorted. Refuses a name that leaves the folder.
std::vector<std::string> shard_names(const std::filesystem::path& index);

/// Whether `name` is a relative path that stays within the folder that it is joined to.
bool is_inner_path(std::string_view name);

}  // namespace vqround
