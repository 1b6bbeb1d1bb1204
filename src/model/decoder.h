#pragma once

#include <functional>

#include "model/block.h"
#include "model/checkpoint.h"
#include "model/layout.h"

namespace vqround {

enum class Direction { forward, backward };

/// The one decoder of every family. Copies share their weights, so a student is a copy with other projections.
struct Decoder {
  std::shared_ptr<const ModelConfig> config;
  Tensor embedding;  ///< [V, E], in its stored type.
  Tensor positions;  ///< Likewise; undefined with rotary positions.
  Projection project_in, project_out;
  std::vector<Block> blocks;
  Norm final_norm;
  std::shared_ptr<const Linear> head;
  /// The blocks from this one on stay where they are stored. Each is brought to the device when its turn comes, and
  /// leaves no mapped page behind.
  int64_t resident_blocks = INT64_MAX;

  Device device() const { return embedding.device(); }
  Projection& operator[](MatrixId id) { return blocks[id.block][id.role]; }

  /// A pass over `tokens` from the position `start` on, or over tokens at any `positions` [T].
  Pass pass(int64_t start, int64_t tokens, Device where, ScalarType precision = at::kFloat) const;
  Pass pass_at(const Tensor& positions, Device where) const;

  /// The residual stream [B, T, D] that `tokens` [B, T] start from.
  Tensor embed(const Tensor& tokens, const Pass& pass) const;
  /// Calls `visit` with each block, on the device.
  void visit_blocks(Direction direction, const std::function<void(const Block&)>& visit) const;
  /// The head's input, from the stream after the last block.
  Tensor finish(const Tensor& stream) const;

  /// The head's input for `tokens` [B, T]. `caches` has one entry for each block.
  Tensor hidden(const Tensor& tokens, const Pass& pass, std::vector<KvCache>* caches = nullptr) const;
  Tensor hidden(const Tensor& tokens) const { return hidden(tokens, pass(0, tokens.size(1), device())); }
  Tensor logits(const Tensor& hidden) const { return head->forward(hidden, at::kFloat); }

  Decoder to(Device target, int64_t resident = INT64_MAX) const;
};

using LinearSource = std::function<std::shared_ptr<const Linear>(const MatrixSpec&)>;

/// A decoder over the checkpoint's mapped files, on the CPU. `linears` supplies the blocks' projections,
/// if they are not the checkpoint's float tensors.
Decoder load_decoder(const Checkpoint& checkpoint, const LinearSource& linears = nullptr);

/// How many windows of `length` tokens to run together: enough for products to reach full speed.
inline int64_t batch_windows(int64_t length) { return std::max<int64_t>(1, 1024 / length); }

/// How many tokens' logits to hold at a time.
constexpr int64_t logit_rows = 256;

}  // namespace vqround
