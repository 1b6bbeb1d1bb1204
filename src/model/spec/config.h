#pragma once

#include <memory>

#include "model/spec/gguf_spec.h"
#include "model/spec/rope.h"
#include "model/spec/spec.h"

namespace vqround {

/// The names under which checkpoints of a family may keep their tensors.
struct Naming {
  std::string blocks;         ///< What the names of the blocks' modules start with, before the block's number.
  std::string stored_blocks;  ///< The same in a checkpoint.
  /// Pairs of a prefix, and another that some checkpoints have in its place.
  std::vector<std::pair<std::string, std::string>> other_prefixes;
  /// Pairs of a part within a name, and another that some checkpoints have in its place.
  std::vector<std::pair<std::string, std::string>> other_parts = {};
  /// The endings of buffers that old checkpoints hold and no loader reads.
  std::vector<std::string> stale_buffers = {".inv_freq"};
  /// Pairs of a part of a name, and what transformers makes of it as it loads the tensor, in this order. A part that
  /// starts with ^ is a prefix. Checkpoints may have either.
  std::vector<std::pair<std::string, std::string>> renamings = {};

  /// `name` itself, and then with each other prefix and part.
  std::vector<std::string> spellings(const std::string& name) const;
  /// The name of a tensor or a module after all `renamings`.
  std::string loaded_name(const std::string& name) const;
};

/// For a family that loaders cannot quantize, the equal model of another family that is written in its place.
struct WrittenAs {
  std::shared_ptr<const Json> json;  ///< Its config.json.
  std::string remark;                ///< What a user should know about that.
  std::string obstacle;              ///< Why there is no equal model. Empty if there is one.
};

/// All that tells one decoder from another.
struct ModelConfig {
  std::string family;  ///< `model_type` in config.json.
  Naming naming;

  int64_t vocabulary = 0;
  int64_t hidden = 0;       ///< D, the width of the residual stream.
  int64_t streams = 1;      ///< How many residual streams there are. Each starts as the embedding.
  int64_t state_width = 0;  ///< S, which is the streams and all lanes.
  int64_t positions = 0;    ///< The longest window.

  MatrixSpec embedding;  ///< [V, E]
  double embedding_scale = 1;
  /// Between E and D, where they differ, as in OPT-350m.
  std::optional<MatrixSpec> project_in, project_out;
  /// Learned positions. The table's first `unused_positions` rows belong to no position.
  std::optional<MatrixSpec> position_table;
  int64_t unused_positions = 0;
  std::vector<Rope> ropes;
  /// Carries each token's id, in its last column, to the blocks that need it. Any columns before that hold its
  /// embedding.
  std::optional<Lane> token_lane;
  /// Each block with a TokenGateSpec looks up some of its columns, and one with an NgramSpec whole rows.
  std::optional<MatrixSpec> per_layer_embedding;

  std::vector<BlockSpec> blocks;

  std::optional<JoinSpec> final_join;  ///< Makes one stream of several. Its tensors are in the last block's lists.
  std::optional<NormSpec> final_norm;
  double final_scale = 1;  ///< Multiplies the head's input.
  MatrixSpec head;         ///< [V, E]
  bool tied = false;       ///< The head is the embedding, and is not stored.
  double logit_cap = 0;    ///< If positive, the logits are cap × tanh(logits / cap).

  /// Modules beside the decoder, such as a vision tower, write to its residual stream or read it.
  bool has_other_modules = false;
  /// The matrices whose columns GGUF moves have them in that order already, and so do their inputs. This lets the
  /// blocks of llama.cpp's types be formed as the file has them. A checkpoint's tensors keep their own order.
  bool has_gguf_columns = false;
  /// transformers knows how to stack this family's experts when a checkpoint has them one by one, as packed ones are.
  bool loader_stacks_experts = true;
  /// transformers can load this model as compressed-tensors. If not, it needs an export to floats.
  bool loader_takes_packed = true;
  /// Why no loader of compressed-tensors takes this model, as a sentence without its full stop. Empty if one does.
  std::string packing_obstacle;
  /// The draft head that a checkpoint of this family may have, which guesses the token after the next. It is described
  /// as a model of one block. Its `embedding` is the matrix [D, 2D] that makes that block's input from the next token's
  /// embedding and this model's last hidden state, after the block's last two norms.
  std::shared_ptr<const ModelConfig> draft_head;
  std::optional<WrittenAs> written_as;
  GgufSpec gguf;

  int64_t block_count() const { return std::ssize(blocks); }
  const MatrixSpec& matrix(MatrixId id) const { return blocks[id.block].matrices[id.index]; }
  int64_t streams_width() const { return streams * hidden; }
  /// Must come before any lane is added.
  void set_streams(int64_t count) { state_width = (streams = count) * hidden; }
  Lane add_lane(int64_t size) { return {(state_width += size) - size, size}; }
};

/// Reads a Hugging Face config.json; `origin` names it in messages. Throws InputError for an architecture,
/// rope type or activation that is not supported, and for sizes that make no model.
ModelConfig parse_config(const Json& json, std::string_view origin);

}  // namespace vqround
