#pragma once

#include <functional>

#include "model/block.h"
#include "model/checkpoint.h"
#include "model/layout.h"

namespace vqround {

/// The one decoder of every family. Copies share their weights, so a student is a copy with other projections.
struct Decoder {
  std::shared_ptr<const ModelConfig> config;
  Tensor embedding;  ///< [V, E], in its stored type.
  Tensor positions;  ///< Likewise; undefined with rotary positions.
  Projection project_in, project_out;
  std::vector<Block> blocks;
  Norm final_norm;
  std::shared_ptr<const Linear> head;

  Device device() const { return embedding.device(); }
  Projection& operator[](LayerId id) { return blocks[id.block][id.role]; }

  Pass pass(int64_t start, int64_t tokens, Device where, ScalarType precision = at::kFloat) const;
  /// The residual stream [B, T, D] that `tokens` [B, T] start from.
  Tensor embed(const Tensor& tokens, int64_t start = 0) const;
  /// The head's input, from the stream after the last block.
  Tensor finish(const Tensor& stream) const;

  /// The head's input for `tokens` [B, T] at positions from `start` on. `caches` has one entry for each block.
  Tensor hidden(const Tensor& tokens, ScalarType precision = at::kFloat, int64_t start = 0,
                std::vector<KvCache>* caches = nullptr) const;

  Decoder to(Device target) const;
};

using LinearSource = std::function<std::shared_ptr<const Linear>(const LayerShape&)>;

/// A decoder over the checkpoint's mapped files, on the CPU. `linears` supplies the blocks' projections,
/// if they are not the checkpoint's float tensors.
Decoder load_decoder(const Checkpoint& checkpoint, const LinearSource& linears = nullptr);

/// Reads every tensor that the model uses. Throws InputError, naming the first that holds NaN or infinity.
void check_finite(const Checkpoint& checkpoint);

/// How many windows of `length` tokens to run together: enough for products to reach full speed.
inline int64_t batch_windows(int64_t length) { return std::max<int64_t>(1, 1024 / length); }

/// How many tokens' logits to hold at a time.
constexpr int64_t logit_rows = 256;

}  // namespace vqround
