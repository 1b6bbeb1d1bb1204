#pragma once

#include "files/json_fields.h"
#include "weights/stored_tensor.h"

// Checkpoints that are published in FP8 or MXFP4. vqround takes them for the float model that they decode to.

namespace vqround {

/// What config.json says of such a checkpoint.
struct SourceEncoding {
  std::string name;  ///< For messages.
  /// The weights that share an FP8 scale. Zero where the shape of the scales must tell.
  int64_t block_rows = 0, block_columns = 0;
  bool has_mxfp4_experts = false;
};

/// The `quantization_config` of a config.json or of its text model. It is null if there is none.
const Json& quantization_section(const Json& config);

/// NVIDIA's older checkpoints have that section in a file of its own.
void add_modelopt_section(Json& config, const std::filesystem::path& folder);

/// Nothing unless `config` is that of such a checkpoint.
std::optional<SourceEncoding> source_encoding(const Json& config, const std::string& origin);

/// `config` as the float model has it.
Json decoded_config(Json config);

/// `stored` with each pair of codes and scales as one tensor of `type`, and without the scales for activations.
/// Throws InputError for codes whose scales are missing or do not fit them.
StoredTensors with_encodings(StoredTensors stored, const SourceEncoding& encoding, DType type);

/// `stored` with each table that it holds as NAME.shard_0.weight and so on as the one tensor NAME.weight.
StoredTensors with_joined_shards(StoredTensors stored);

/// The name under which a checkpoint keeps a shard of the tensor `name`.
std::string shard_name(const std::string& name, size_t shard);

}  // namespace vqround
