#pragma once

#include "model/families/shared/deepseek_layout.h"

// DeepSeek's latent attention, and the indexer with which GLM-5 makes it sparse.

namespace vqround {

struct LatentShape {
  int64_t query_rank = 0;  ///< Zero if the queries come straight from the stream.
  int64_t rank = 512;
  int64_t plain_size = 128, rotated_size = 64, value_size = 128;
  double norm_epsilon = 1e-6;
  double scale = 1;
  bool has_biases = false;

  /// The rest is for sparse attention, which has `indexer_heads`.
  int64_t indexer_heads = 0, indexer_size = 0;
  SelectionSpec selection = {};
  std::vector<bool> has_indexer = {};  ///< For each block. The others take the choice of the last that has one.
};

/// The sizes that Llama's keys give, whose head_dim means something else in these families.
LlamaShape read_outer_shape(const JsonFields& fields, LlamaShape usual);

/// `shape`, which has the family's defaults, with the config's sizes. The scale is the plain one.
LatentShape read_latent_shape(const JsonFields& fields, LatentShape shape);

/// Reads the indexer, for groups of `group_size` tokens. If blocks share their choice, it gets a lane in `config`.
void read_indexer(const JsonFields& fields, int64_t blocks, int64_t group_size, LatentShape& shape,
                  ModelConfig& config);

/// Adds the branch of block `index`. That of a draft head, which is past the last, has an indexer of its own.
BranchSpec& add_latent_attention(BlockBuilder& block, const LlamaShape& outer, const LatentShape& shape, int64_t index);

void describe_indexer(GgufSpec& gguf, int64_t heads, int64_t head_size, int64_t budget);
/// For the families in which llama.cpp multiplies the indexer's keys by a Hadamard matrix.
void refuse_unrotatable_indexer(GgufSpec& gguf, int64_t head_size);
void describe_latent_attention(GgufSpec& gguf, const LatentShape& shape);

/// The config.json keys for a GGUF file with latent attention and experts, but for those of its rope.
Json latent_config_in(GgufSource& gguf);

}  // namespace vqround
