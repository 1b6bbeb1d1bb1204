#pragma once

#include <functional>

#include "model/load/checkpoint.h"
#include "model/nn/block.h"
#include "model/nn/head.h"
#include "model/spec/layout.h"

namespace vqround {

enum class Direction { forward, backward };

/// The one decoder of every family. Copies share their weights, so a student is a copy with other projections.
struct Decoder {
  std::shared_ptr<const ModelConfig> config;
  std::shared_ptr<const Linear> embedding;  ///< [V, E]. A tied head's weight is the same pointer.
  Tensor positions;                         ///< In its stored type; undefined with rotary positions.
  Projection project_in, project_out;
  std::vector<Block> blocks;
  Block final_join;  ///< The last block without its matrices, if ModelConfig::final_join needs its tensors.
  Norm final_norm;
  Head head;
  /// The blocks from this one on stay where they are stored. Each is brought to the device when its turn comes, and
  /// leaves no mapped page behind.
  int64_t resident_blocks = INT64_MAX;
  Device place = at::kCPU;  ///< Where to() has put it.

  Device device() const { return place; }
  Projection& operator[](MatrixId id) { return blocks[id.block].matrices[id.index]; }

  /// Gives each block its columns of `whole`.
  void set_per_layer_embedding(const Linear& whole);

  /// A pass over `tokens` from the position `start` on.
  Pass pass(int64_t start, int64_t tokens, Device where, ScalarType precision = at::kFloat) const;

  /// The state [B, T, S] that `batch` starts from.
  Tensor embed(const TokenBatch& batch, const Pass& pass) const;
  /// Calls `visit` with each block, on the device.
  void visit_blocks(Direction direction, const std::function<void(const Block&)>& visit) const;
  /// The head's input, from the state after the last block.
  Tensor finish(const Tensor& state) const;

  /// The head's input [B, T, E].
  Tensor hidden(const TokenBatch& batch, const Pass& pass) const;
  Tensor hidden(const Tensor& tokens) const { return hidden({tokens}, pass(0, tokens.size(1), device())); }
  Tensor logits(const Tensor& hidden) const { return head.logits(hidden); }

  Decoder to(Device target, int64_t resident = INT64_MAX) const;
};

using LinearSource = std::function<std::shared_ptr<const Linear>(const MatrixSpec&)>;

/// A decoder over the checkpoint's mapped files, on the CPU. `linears` supplies the blocks' matrices, and `embeddings`
/// those of all_embeddings(), if they are not the checkpoint's float tensors.
Decoder load_decoder(const Checkpoint& checkpoint, const LinearSource& linears = nullptr,
                     const LinearSource& embeddings = nullptr);

/// How many windows of `length` tokens to run together: enough for products to reach full speed. An expert sees only a
/// part of them.
inline int64_t batch_windows(const ModelConfig& config, int64_t length) {
  return std::max<int64_t>(1, (has_experts(config) ? 4096 : 1024) / length);
}

}  // namespace vqround
