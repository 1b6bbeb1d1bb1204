#pragma once

#include "stages/transform.h"

namespace vqround {

/// Rounds the draft head, with Hessians from the inputs that the float model gives it. It is not tuned: the model
/// checks each of its guesses, so its errors cost only speed.
class DraftStage final : public Stage {
 public:
  explicit DraftStage(const Context& context);

  /// Null if the model has no draft head, or `grid` has no type for it.
  std::shared_ptr<const ModelLayers> run(const FloatModel& model, const ModelGrid& grid) const;

 private:
  /// The last hidden states [B, T, D] of `model` on the windows.
  Tensor hidden_states(const Decoder& model) const;
  LazyTensors round(const FloatModel& model, const Tensor& hidden, const GridOptions& grid) const;

  StageText text_;
  InitOptions init_;
  bool search_ = false;
};

}  // namespace vqround
